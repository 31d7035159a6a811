"""Forks the workers of an embedded cluster from a copy of the driver, so that the libraries are loaded only once.

Ray starts `fork_request` in place of each worker, and that asks the fork server for the real one.
"""

import json
import os
import runpy
import signal
import socket
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from select import select
from typing import NoReturn

import psutil

from reelwright_flows.cluster.fork_request import STREAMS, same_user

END_TIMEOUT_S = 5


def may_fork() -> bool:
    """Only a process that has computed nothing yet: a copy would wait for ever on the threads of a library's pool."""
    untouched = not {"numpy", "ray"} & sys.modules.keys()
    return sys.platform == "linux" and untouched and psutil.Process().num_threads() == 1


@contextmanager
def fork_server(prepare: Callable[[], None]) -> Iterator[str]:
    """Yields its address, or "" if the system has no room for it. It runs `prepare` before its first worker."""
    own_end, lifeline = socket.socketpair()
    with own_end:
        with lifeline, socket.socket(socket.AF_UNIX) as listener:
            listener.bind("")  # the kernel picks a name, which leaves no file
            listener.listen(socket.SOMAXCONN)
            address, server = listener.getsockname()[1:].decode(), None
            with suppress(OSError):
                server = _fork(lambda: _serve(listener, lifeline, prepare))
        try:
            yield address if server else ""
        finally:
            if server:
                _end(psutil.Process(server))


def _end(server: psutil.Process) -> None:
    workers = server.children()
    for worker in workers:
        with suppress(psutil.Error):
            worker.kill()
    psutil.wait_procs(workers, END_TIMEOUT_S)  # while the server is there to reap them
    server.kill()
    server.wait()


def _fork(body: Callable[[], None]) -> int:
    """The child never returns into the caller's frames, whose clean-ups are the parent's."""
    signals = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM})
    try:
        return os.fork() or _run_child(body)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, signals)


def _run_child(body: Callable[[], None]) -> NoReturn:
    try:
        os.setpgid(0, 0)  # Ctrl-C is for the driver, and Ray may end a worker's whole group
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGTERM})
        body()
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(0)


def _serve(listener: socket.socket, lifeline: socket.socket, prepare: Callable[[], None]) -> None:
    _let_go_of_files(keep={listener.fileno(), lifeline.fileno()})
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # the kernel reaps them
    prepare()
    while lifeline not in select([listener, lifeline], [], [])[0]:
        with listener.accept()[0] as request:
            if same_user(request):
                _fork(lambda: _work(request, listener, lifeline))


def _let_go_of_files(keep: set[int]) -> None:
    """Others wait for the driver's pipes to close. Their numbers stay taken, as objects here still hold them."""
    inherited = {int(name) for name in os.listdir("/proc/self/fd")}
    nothing = os.open(os.devnull, os.O_RDWR)
    for number in inherited - keep - {nothing}:
        os.dup2(nothing, number, inheritable=number in STREAMS)


def _work(request: socket.socket, *others: socket.socket) -> None:
    for other in others:
        other.close()
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    for stream, given in zip(STREAMS, socket.recv_fds(request, 1, len(STREAMS))[1], strict=True):
        os.dup2(given, stream)
        os.close(given)
    with request.makefile("rb") as lines:
        sys.argv, environment = json.loads(lines.readline())
    os.environ.clear()
    os.environ.update(environment)
    request.sendall(b"\n")
    threading.Thread(target=_end_with, args=[request], daemon=True).start()
    runpy.run_path(sys.argv[0], run_name="__main__")


def _end_with(request: socket.socket) -> None:
    with suppress(OSError):
        request.recv(1)
    os._exit(1)
