import os
import subprocess
from contextlib import suppress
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
