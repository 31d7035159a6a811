"""Listening on a port."""

import os
import socket
import sys
from collections.abc import Sequence

import uvicorn

from reelwright.errors import UsageError
from reelwright_flows.dashboard.access import TOKEN_VARIABLE, access_for
from reelwright_flows.dashboard.app import create_app
from reelwright_flows.dashboard.index import open_dest
from reelwright_flows.dashboard.rendering import link

# Ctrl-C waits this long for a preview that is being made.
SHUTDOWN_SECONDS = 2


def serve(dest: str, host: str, port: int, allowed_names: Sequence[str]) -> None:
    given = os.environ.get(TOKEN_VARIABLE)
    access = access_for(host, allowed_names, given)
    app = create_app(open_dest(dest), access)
    with _listen(host, port) as listener:
        app.state.index.freshen()
        name = socket.gethostname() if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
        address = link(f"http://{name}:{listener.getsockname()[1]}/", token=None if given else access.token)
        print(f"Open {address}  (Ctrl-C stops the dashboard)", file=sys.stderr, flush=True)
        # No access log: a first visit's address holds the token.
        config = uvicorn.Config(app, log_level="warning", access_log=False, timeout_graceful_shutdown=SHUTDOWN_SECONDS)
        uvicorn.Server(config).run([listener])


def _listen(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, TypeError) as error:
        cause = str(getattr(error, "strerror", error)).partition(" (")[0]
        raise UsageError(f"Cannot listen on {host} port {port}: {cause}. Choose another --host or --port.") from error
