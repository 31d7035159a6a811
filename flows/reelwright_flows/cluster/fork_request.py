"""What Ray starts in place of a worker. It asks the fork server for one, and each of the two ends with the other.

It is run as a file, with the worker's script and arguments, and imports next to nothing.
"""

import json
import os
import socket
import struct
import sys
from contextlib import suppress

VARIABLE = "REELWRIGHT_FORK_SERVER"
"""JSON: the server's `address`, and the `usual` script that this one stands in for."""
STREAMS = (0, 1, 2)


def same_user(connection: socket.socket) -> bool:
    """An address without a file has no permissions either."""
    _, user, _ = struct.unpack("iII", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    return user == os.geteuid()


def run_forked(address: str, command: list[str]) -> bool:
    """Returns once the worker has ended, or at once with False if there is none to be had."""
    started = False
    with suppress(OSError), socket.socket(socket.AF_UNIX) as server:
        server.connect(f"\0{address}")
        if same_user(server):
            socket.send_fds(server, [b" "], STREAMS)
            server.sendall(json.dumps([command, dict(os.environ)]).encode() + b"\n")
            started = bool(server.recv(1))
            server.recv(1)
    return started


def main() -> None:
    handover, arguments = json.loads(os.environ[VARIABLE]), sys.argv[1:]
    command = [argument for argument in arguments if not argument.startswith("--language=")]
    # A fork can have neither options for the interpreter nor a runtime environment.
    plain = not command[0].startswith("-") and not any(word.startswith("--serialized-runtime-env") for word in command)
    if not (plain and run_forked(handover["address"], command)):
        os.execv(sys.executable, [sys.executable, handover["usual"], *arguments])


if __name__ == "__main__":
    main()
