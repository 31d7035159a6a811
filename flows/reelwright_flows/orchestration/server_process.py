"""The embedded Prefect server's process. Its argument is a listening socket.

It touches no database until a byte arrives on its input, and ends when that closes.
"""

import fcntl
import gc
import os
import signal
import socket
import sys
import threading
import time
from typing import Any
from uuid import UUID

GRACE_S = 5


def _follow_parent(wanted: threading.Event) -> None:
    while os.read(sys.stdin.fileno(), 1):
        wanted.set()
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(GRACE_S)
    os._exit(1)


async def _warm_up(app: Any) -> None:
    """The first request sets up the routes and the tables' mappings, which takes a while. The driver is still busy."""
    import httpx

    user, _, password = os.environ["PREFECT_SERVER_API_AUTH_STRING"].partition(":")
    transport = httpx.ASGITransport(app, raise_app_exceptions=False)
    async with httpx.AsyncClient(transport=transport, auth=(user, password), trust_env=False) as client:
        await client.get(f"http://127.0.0.1/api/flow_runs/{UUID(int=0)}")


def main() -> None:
    wanted = threading.Event()
    threading.Thread(target=_follow_parent, args=[wanted], daemon=True).start()
    gc.disable()  # start-up makes millions of objects that stay
    import uvicorn
    from prefect.server.api.server import create_app
    from prefect.settings import get_current_settings

    gc.freeze()  # Prefect collects once itself
    wanted.wait()
    home = get_current_settings().home
    home.mkdir(parents=True, exist_ok=True)
    # Two runs that start at once would both migrate the database.
    with (home / "reelwright.lock").open("a") as lock:

        class Server(uvicorn.Server):
            async def startup(self, sockets: list[socket.socket] | None = None) -> None:
                fcntl.flock(lock, fcntl.LOCK_EX)
                await super().startup(sockets)
                fcntl.flock(lock, fcntl.LOCK_UN)
                await _warm_up(self.config.app)
                gc.freeze()
                gc.enable()

        config = uvicorn.Config(create_app(final=True), log_level="error", timeout_graceful_shutdown=1)
        Server(config).run([socket.socket(fileno=int(sys.argv[1]))])
    os._exit(0)  # unloading Prefect takes a second


if __name__ == "__main__":
    main()
