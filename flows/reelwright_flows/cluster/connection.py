"""Joining a Ray cluster, or starting one on loopback that calls nobody and leaves no process."""

import json
import logging
import os
import secrets
import socket
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from typing import Any

import psutil

from reelwright.errors import ReelwrightError, UsageError
from reelwright.job.process.interrupts import held_back
from reelwright.job.process.loading import load
from reelwright_flows import overriding
from reelwright_flows.cluster import fork_request
from reelwright_flows.console import is_verbose

QUIET = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0"}
LOOPBACK_ONLY = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
"""On Linux too. Otherwise Ray finds its address by routing toward a public one, and listens there."""
SAME_PRIORITY = {"RAY_worker_niceness": "0"}
"""Ray would lower its workers by 15, and anything else on the machine would then starve them."""
EMBEDDED = QUIET | LOOPBACK_ONLY | SAME_PRIORITY
OBJECT_STORE_BYTES = 256 * 2**20
"""Tasks and results are small: pixels never pass through Ray."""
CONNECT_TIMEOUT_S = 5
LONGEST_TEMP_PATH = 20
"""Ray puts sockets deep below it, and their paths may have little more than 100 characters."""


@contextmanager
def without_side_services() -> Iterator[None]:
    """Ray has no option that leaves out its API server, which asks the cloud's metadata address where it runs."""
    from ray._private.node import Node

    with (
        overriding.attribute(Node, "start_api_server", lambda *_, **__: None),
        overriding.attribute(Node, "start_monitor", lambda *_: None),  # the autoscaler's, with nothing to scale
        overriding.attribute(Node, "start_log_monitor", Node.start_log_monitor if is_verbose() else lambda *_: None),
    ):
        yield


@contextmanager
def quick_start(fork_server: str, meanwhile: Callable[[], None]) -> Iterator[None]:
    """A node that starts within the block gets its workers from that address, if any, and is not waited for idly."""
    from ray._private.node import Node

    usual = Node.start_raylet

    def start_raylet(node: Node, *arguments: Any, **named: Any) -> None:
        handover = {"address": fork_server, "usual": node._ray_params.setup_worker_path}
        if fork_server:
            node._ray_params.setup_worker_path = fork_request.__file__
        with overriding.variables({fork_request.VARIABLE: json.dumps(handover)}):
            usual(node, *arguments, **named)
        meanwhile()

    with overriding.attribute(Node, "start_raylet", start_raylet):
        yield


@contextmanager
def own_token() -> Iterator[None]:
    """A secret for one embedded cluster. Ray would otherwise leave one in the home folder."""
    from ray._raylet import AuthenticationTokenLoader

    forget = AuthenticationTokenLoader.instance().reset_cache
    with overriding.variables({"RAY_AUTH_TOKEN": secrets.token_hex(32)}):
        forget()
        try:
            yield
        finally:
            forget()


@contextmanager
def ray_session(
    address: str | None, workers: int | None = None, fork_server: str = "", meanwhile: Callable[[], None] = lambda: None
) -> Iterator[bool]:
    """Yields whether the cluster is someone else's. Call it in the main thread: Ray's processes die with that.

    The last two are those of `quick_start`, and only an embedded cluster uses them.
    """
    if address:
        _check_reachable(address)
    with ExitStack() as stack:
        stack.enter_context(overriding.variables(QUIET if address else EMBEDDED))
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
            stack.enter_context(own_token())
            options["_temp_dir"] = stack.enter_context(_session_folder())
            stack.callback(_end_holders_of, os.environ["RAY_AUTH_TOKEN"])
        stack.enter_context(redirect_stdout(sys.stderr))  # Ray prints news of its nodes, and stdout is for --json
        stack.callback(_shut_down, set(psutil.Process().children()))
        # SIGTERM keeps the caller's meaning, also while Ray starts.
        with (
            held_back(),  # a driver that is half connected hangs as it exits
            overriding.attribute(ray._private.utils, "set_sigterm_handler", lambda _: None),
            # Ray would take it for a crash, print a stack, and abort a clean-up that lasts three seconds.
            overriding.attribute(ray._private.ray_constants, "RAY_DISABLE_FAILURE_SIGNAL_HANDLER", True),
            # Under `uv run` Ray would pack up the working folder, films and all, and install everything once more.
            overriding.attribute(ray._private.ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False),
        ):
            if address:
                _join(address, options)
            else:
                with quick_start(fork_server, meanwhile):
                    _start(workers, options)
        yield bool(address)


def _session_folder() -> tempfile.TemporaryDirectory[str]:
    """Ray never removes its logs, and `watch` starts it again and again."""
    parent = os.environ.get("RAY_TMPDIR") or tempfile.gettempdir()
    return tempfile.TemporaryDirectory("", "ray", parent if len(parent) <= LONGEST_TEMP_PATH else "/tmp", True)


def _start(workers: int | None, options: dict[str, object]) -> None:
    import ray
    from ray._private import ray_constants, utils

    cores = workers if workers and workers > utils.get_num_cpus() else None
    try:
        # The variable is read when Ray is imported, which may have happened already.
        with without_side_services(), overriding.attribute(ray_constants, "ENABLE_RAY_CLUSTER", False):
            ray.init(
                "local", num_cpus=cores, include_dashboard=False, object_store_memory=OBJECT_STORE_BYTES, **options
            )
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
