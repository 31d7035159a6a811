"""The embedded Prefect server's process. Its argument is a listening socket; it ends when its input closes."""

import fcntl
import gc
import os
import signal
import socket
import sys
import threading
import time

GRACE_S = 5


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(GRACE_S)
    os._exit(1)


def main() -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    gc.disable()  # start-up makes millions of objects that stay
    import uvicorn
    from prefect.server.api.server import create_app
    from prefect.settings import get_current_settings

    home = get_current_settings().home
    home.mkdir(parents=True, exist_ok=True)
    # Two runs that start at once would both migrate the database.
    with (home / "reelwright.lock").open("a") as lock:

        class Server(uvicorn.Server):
            async def startup(self, sockets: list[socket.socket] | None = None) -> None:
                fcntl.flock(lock, fcntl.LOCK_EX)
                await super().startup(sockets)
                fcntl.flock(lock, fcntl.LOCK_UN)
                gc.freeze()
                gc.enable()

        config = uvicorn.Config(create_app(final=True), log_level="error", timeout_graceful_shutdown=1)
        Server(config).run([socket.socket(fileno=int(sys.argv[1]))])
    os._exit(0)  # unloading Prefect takes a second


if __name__ == "__main__":
    main()
