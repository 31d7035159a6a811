"""A relay on loopback in front of the test S3 server. It can speak TLS, cut a connection, and hold each to a rate."""

import socket
import socketserver
import ssl
import subprocess
import threading
import time
from contextlib import suppress
from select import select

PIECE_BYTES = 256 * 1024


class S3Relay(socketserver.ThreadingTCPServer):
    """The first connection to carry `cut_after` bytes is closed there. `rate` is in bytes a second."""

    daemon_threads, block_on_close, request_queue_size = True, False, 128

    def __init__(self, s3_server, tls_folder=None, cut_after=None, rate=None):
        super().__init__(("127.0.0.1", 0), _Connection)
        self.target, self.cut_after, self.rate, self.tls = s3_server.ports["s3.port"], cut_after, rate, None
        self.environment = {"AWS_ENDPOINT_URL": f"http{'s' * bool(tls_folder)}://127.0.0.1:{self.server_address[1]}"}
        if tls_folder:
            make = "openssl req -x509 -newkey rsa:2048 -nodes -keyout key -out certificate -subj /CN=127.0.0.1"
            named = ["-addext", "subjectAltName=IP:127.0.0.1"]
            subprocess.run([*make.split(), *named], cwd=tls_folder, check=True, capture_output=True)
            self.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            self.tls.load_cert_chain(tls_folder / "certificate", tls_folder / "key")
            self.environment["AWS_CA_BUNDLE"] = str(tls_folder / "certificate")

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()
        return self

    def __exit__(self, *exception):
        self.shutdown()
        self.server_close()


class _Connection(socketserver.BaseRequestHandler):
    def handle(self):
        relay = self.server
        with suppress(OSError), socket.create_connection(("127.0.0.1", relay.target)) as far:
            for end in (self.request, far):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with relay.tls.wrap_socket(self.request, server_side=True) if relay.tls else self.request as near:
                self._carry({near: far, far: near})

    def _carry(self, other_end):
        relay, carried, due = self.server, 0, 0.0
        while True:
            for end in select(other_end, [], [])[0]:
                if not (piece := end.recv(PIECE_BYTES)):
                    return
                carried += len(piece)
                if relay.cut_after and carried > relay.cut_after:
                    relay.cut_after = None
                    return
                if relay.rate:  # a late wake-up is made up for, but an idle connection saves up one piece at most
                    due = max(due, time.monotonic() - PIECE_BYTES / relay.rate) + len(piece) / relay.rate
                    time.sleep(max(due - time.monotonic(), 0))
                other_end[end].sendall(piece)
