"""Joining a Ray cluster, or starting one on loopback that calls nobody and leaves no process."""

import logging
import os
import socket
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress

import psutil

from reelwright.errors import ReelwrightError, UsageError
from reelwright.job.process.allocator import TUNABLES
from reelwright.job.process.cores import usable_cores
from reelwright.job.process.interrupts import held_back
from reelwright.job.process.loading import load
from reelwright.job.process.scratch import scratch_folder
from reelwright_flows import overriding
from reelwright_flows.cluster.guards import PRIVATE, QUIET, discreet_driver, private_cluster
from reelwright_flows.console import is_verbose

SAME_PRIORITY = {"RAY_worker_niceness": "0"}
"""Ray would lower its workers by 15, and anything else on the machine would then starve them."""
PATIENT_DRIVER = {"RAY_gcs_rpc_server_reconnect_timeout_s": "300"}
"""A minute after its head has gone Ray would end this process, before we have said how the run ended."""
OBJECT_STORE_BYTES = 256 * 2**20
"""Tasks and results are small: pixels never pass through Ray."""
CONNECT_TIMEOUT_S = 5
LONGEST_TEMP_PATH = 20
"""Ray puts sockets deep below it, and their paths may have little more than 100 characters."""


@contextmanager
def ray_session(address: str | None, workers: int | None = None) -> Iterator[bool]:
    """Yields whether the cluster is someone else's. Call it in the main thread: Ray's processes die with that."""
    if address:
        _check_reachable(address)
    with ExitStack() as stack:
        embedded = {} if address else PRIVATE | SAME_PRIORITY | ({} if TUNABLES.keys() & os.environ else TUNABLES)
        stack.enter_context(overriding.variables(QUIET | PATIENT_DRIVER | embedded))
        load("ray")
        import ray

        if ray.is_initialized():
            yield True
            return
        verbose = is_verbose()
        options: dict[str, object] = {
            "logging_level": logging.INFO if verbose else logging.CRITICAL,
            "log_to_driver": verbose,
        }
        if not address:
            stack.enter_context(private_cluster())
            parent = os.environ.get("RAY_TMPDIR") or tempfile.gettempdir()
            folder = scratch_folder(parent if len(parent) <= LONGEST_TEMP_PATH else "/tmp")
            options["_temp_dir"] = str(stack.enter_context(folder))  # Ray never removes its logs
            stack.callback(_end_holders_of, os.environ["RAY_AUTH_TOKEN"])
        stack.enter_context(redirect_stdout(sys.stderr))  # Ray prints news of its nodes, and stdout is for --json
        stack.callback(_shut_down, set(psutil.Process().children()))
        with held_back(), discreet_driver():  # a driver that is half connected hangs as it exits
            if address:
                _join(address, options)
            else:
                _start(workers, options)
        yield bool(address)


def _start(workers: int | None, options: dict[str, object]) -> None:
    import ray

    cores = max(workers or 0, usable_cores())
    try:
        ray.init("local", num_cpus=cores, include_dashboard=False, object_store_memory=OBJECT_STORE_BYTES, **options)
    except Exception as error:
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        raise ReelwrightError(
            f"Ray did not start ({cause}). See more with --verbose, or use --engine inline."
        ) from error


def _join(address: str, options: dict[str, object]) -> None:
    import ray

    try:
        ray.init(address, **options)
    except (ConnectionError, RuntimeError, ValueError, ray.exceptions.RayError) as error:
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        advice = "Run this on one of its nodes, with the same Ray and Python and its RAY_AUTH_TOKEN"
        raise UsageError(f"Cannot join the Ray cluster at {address}: {cause}. {advice}.") from error


def _check_reachable(address: str) -> None:
    """Ray itself tries for minutes."""
    if address == "auto":
        return
    host, _, port = address.rpartition(":")
    if "/" in host or "@" in host or not host or not port.isdecimal() or int(port) > 65535:
        raise UsageError("--ray-address takes the head's HOST:PORT, or auto. Run the command on a node of the cluster.")
    try:
        socket.create_connection((host.strip("[]"), int(port)), CONNECT_TIMEOUT_S).close()
    except OSError as error:
        cause = error.strerror or "no answer"
        raise UsageError(f"No Ray cluster answers at {address} ({cause}). Check --ray-address.") from error


def _shut_down(not_rays: set[psutil.Process]) -> None:
    import ray

    started = set(psutil.Process().children()) - not_rays
    for child in list(started):
        with suppress(psutil.Error):
            started.update(child.children(recursive=True))
    try:
        for process in started:  # told to end after its head, the autoscaler takes a second trying to report that
            with suppress(psutil.Error):
                if any(word.endswith("/monitor.py") for word in process.cmdline()):
                    process.kill()
        ray.shutdown()
    finally:
        for process in started:  # agents and workers take seconds to notice that their node has gone
            with suppress(psutil.Error):
                process.kill()


def _end_holders_of(token: str) -> None:
    """A node that is stopped as it starts may just have started agents, which are then nobody's children."""
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.environ().get("RAY_AUTH_TOKEN") == token and process.pid != os.getpid():
                process.kill()
