"""What keeps Ray on loopback and silent. This is the only file that touches Ray's private parts.

A Ray that lacks one of them fails to start, rather than starting unguarded.
"""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager

from reelwright_flows import overriding

QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
    # Ray would take SIGTERM for a crash, print a stack, and abort our clean-up.
    "RAY_DISABLE_FAILURE_SIGNAL_HANDLER": "1",
    # Under `uv run` Ray would pack up the working folder, films and all, and install everything once more.
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
}
LOOPBACK_ONLY = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
"""On Linux too. Otherwise Ray finds its address by routing toward a public one, and listens there."""
PRIVATE = LOOPBACK_ONLY | {"RAY_AUTH_MODE": "token"}
"""Some releases read these only as they are imported."""


@contextmanager
def discreet_driver() -> Iterator[None]:
    """For `ray.init`, with any cluster."""
    from ray._private import utils

    with (
        overriding.attribute(utils, "set_sigterm_handler", lambda _: None),  # SIGTERM keeps the caller's meaning
        # Ray would log the command line and show it to the cluster, and `--notify` is a secret.
        overriding.attribute(utils, "get_entrypoint_name", lambda: "reelwright"),
    ):
        yield


@contextmanager
def private_cluster() -> Iterator[None]:
    """Nodes that start within the block listen on loopback, ask for a secret of their own, and call nobody."""
    from ray._private import ray_constants
    from ray._private.node import Node
    from ray._raylet import AuthenticationTokenLoader

    forget_token = AuthenticationTokenLoader.instance().reset_cache
    token = {"RAY_AUTH_TOKEN": secrets.token_hex(32)}  # or Ray leaves one in the home folder
    with (
        overriding.variables(QUIET | PRIVATE | token),
        # The variable is read when Ray is imported, which may have happened already.
        overriding.attribute(ray_constants, "ENABLE_RAY_CLUSTER", False),
        # No option leaves out the API server, which asks the cloud's metadata address where it runs.
        overriding.attribute(Node, "start_api_server", lambda *_, **__: None),
    ):
        forget_token()
        try:
            yield
        finally:
            forget_token()
