"""The fork server by itself. A script that reports on itself stands in for Ray's worker."""

import json
import os
import subprocess
import sys

import psutil
import pytest

from reelwright_flows.cluster import fork_request
from tests.flows.waiting import wait_until

DRIVER = """
import sys
from reelwright_flows.cluster.forking import fork_server, may_fork

assert may_fork()
with fork_server(lambda: __import__("colorsys")) as address:
    print(address, flush=True)
    sys.stdin.read()
"""
WORKER = """
import json, os, sys

print(json.dumps([os.getpid(), "colorsys" in sys.modules, sys.argv[1:], os.environ.get("NOTE")]), flush=True)
sys.stdin.read()
"""
PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}


@pytest.fixture
def driver():
    with subprocess.Popen([sys.executable, "-c", DRIVER], **PIPES) as process:
        process.address = process.stdout.readline().strip()
        yield process


@pytest.fixture
def ask(driver, tmp_path):
    """Gives the requesting process, the worker's, and what the worker reports."""
    (script := tmp_path / "worker.py").write_text(WORKER)
    requests = []

    def ask(*arguments):
        handover = json.dumps({"address": driver.address, "usual": str(script)})
        environment = os.environ | {fork_request.VARIABLE: handover, "NOTE": "café \udcff"}
        command = [sys.executable, fork_request.__file__, script, *arguments]
        requests.append(request := subprocess.Popen(command, env=environment, **PIPES))
        pid, *report = json.loads(request.stdout.readline())
        return request, psutil.Process(pid), report

    yield ask
    for request in requests:
        request.communicate()


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_worker_has_what_the_server_prepared_and_what_its_request_was_given(ask):
    request, worker, report = ask("--name=a b", "--language=PYTHON")
    assert worker.pid != request.pid
    assert report == [True, ["--name=a b"], "café \udcff"]


@pytest.mark.parametrize("killed", ["request", "worker"])
def test_a_worker_and_its_request_end_together_and_others_go_on(ask, killed):
    (request, worker, _), (_, other, _) = ask(), ask()
    (request if killed == "request" else worker).kill()
    wait_until(lambda: request.poll() is not None and has_ended(worker))
    assert not has_ended(other)


def test_the_server_takes_its_workers_along_even_a_stopped_one(driver, ask):
    _, worker, _ = ask()
    server = worker.parent()
    worker.suspend()
    driver.communicate()
    assert has_ended(worker)
    assert has_ended(server)


def test_the_server_ends_with_a_killed_driver_and_workers_then_start_the_usual_way(driver, ask):
    (server,) = psutil.Process(driver.pid).children()
    driver.kill()
    wait_until(lambda: has_ended(server))
    request, worker, (prepared, *_) = ask()
    assert (worker.pid, prepared) == (request.pid, False)


def test_a_worker_with_a_runtime_environment_starts_the_usual_way(ask):
    request, worker, (_, arguments, _) = ask("--serialized-runtime-env-context={}", "--language=PYTHON")
    assert worker.pid == request.pid
    assert arguments[1:] == ["--serialized-runtime-env-context={}", "--language=PYTHON"]


@pytest.mark.parametrize("done", ["import cv2", "import _thread, time; _thread.start_new_thread(time.sleep, (9,))"])
def test_a_process_that_may_have_other_threads_is_not_forked(done):
    script = f"from reelwright_flows.cluster.forking import may_fork; assert may_fork(); {done}; assert not may_fork()"
    subprocess.run([sys.executable, "-c", script], check=True)
