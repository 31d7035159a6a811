import json
import os
import subprocess
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, HTTPServer
from unittest import mock

import psutil
import pytest

import reelwright
from reelwright_flows import cli
from reelwright_flows.orchestration.server import PrefectServer
from tests.flows.runs import Run, make_film, master_frames


@pytest.fixture(scope="session")
def film(tmp_path_factory):
    return make_film(tmp_path_factory.mktemp("source") / "a.mkv")


@pytest.fixture(scope="session")
def undisturbed(film, tmp_path_factory):
    """The checksums of the film's restored frames."""
    dest = tmp_path_factory.mktemp("undisturbed")
    (result,) = reelwright.restore(film, dest, workers=1)
    assert result.done, result.reason
    frames = master_frames(dest, "a.mkv")
    assert frames != master_frames(film.parent, "a.mkv")
    return frames


@pytest.fixture(scope="session")
def prefect_home(tmp_path_factory):
    """One database for all tests, because making it is most of a first start."""
    return {"PREFECT_HOME": str(tmp_path_factory.mktemp("prefect")), "PREFECT_API_URL": ""}


@pytest.fixture(scope="module")
def prefect_server(prefect_home):
    with mock.patch.dict(os.environ, prefect_home), PrefectServer() as server:
        server.start()
        server.wait()
        yield server


@pytest.fixture
def start(tmp_path):
    """Starts the command as a process. Whatever is left of it is ended after the test."""
    runs = []

    def start(*arguments, **options):
        runs.append(Run(tmp_path, arguments, **options))
        return runs[-1]

    yield start
    for run in runs:
        run.release()
        for process in run.survivors():
            with suppress(psutil.NoSuchProcess):
                process.kill()
        run.kill()


@pytest.fixture
def command(capsys):
    """Runs the command in this process."""

    def command(*arguments):
        with pytest.raises(SystemExit) as ended:
            cli.main(list(map(str, arguments)))
        return subprocess.CompletedProcess(arguments, ended.value.code, *capsys.readouterr())

    return command


@pytest.fixture
def inbox():
    """A webhook on loopback. It takes `messages` at the Apprise `url`, and answers with `status`."""

    class Hook(BaseHTTPRequestHandler):
        def do_POST(self):
            server.messages.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(server.status)
            self.end_headers()

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Hook) as server:
        server.messages, server.status, server.secret = [], 200, "dummy-hook-secret"
        server.url = f"json://127.0.0.1:{server.server_port}/{server.secret}"
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        yield server
        server.shutdown()
