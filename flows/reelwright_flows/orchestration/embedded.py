"""An embedded Prefect server: a `prefect server start` child, which is started again if it dies."""

import fcntl
import logging
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from reelwright.errors import ReelwrightError

START_TIMEOUT_S = 300
STOP_TIMEOUT_S = 10
POLL_S = 0.05
# A server that dies this often within this time is left dead.
MOST_QUICK_DEATHS, QUICK_S = 3, 600
ENDS_WITH_INPUT = 'exec 3<&0 </dev/null; (read -r _ <&3; kill 0) & exec "$@" 3<&-'
"""A shell line that runs a command until its input closes, as it also does when this process is killed."""

log = logging.getLogger(__name__)


class EmbeddedServer:
    def __init__(self, home: Path, scheduler: bool) -> None:
        self._home = home
        self._reservation = socket.socket()  # keeps others off the port while the server is not listening
        self._reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._reservation.bind(("127.0.0.1", 0))
        self._address = host, port = self._reservation.getsockname()
        if sys.platform != "linux":  # there the server could not bind it either
            self._reservation.close()
        options = (
            f"--host {host} --port {port} --no-ui --analytics-off --no-late-runs --{'no-' * (not scheduler)}scheduler"
        )
        self._command = [sys.executable, "-P", "-m", "prefect", "server", "start", *options.split()]
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        self._change = threading.Lock()
        self._settled = threading.Event()
        self._wanted, self._fault = True, ""
        self.url = f"http://{host}:{port}/api"
        self.process: subprocess.Popen[bytes] | None = None
        self.serving = False
        """From its first answer until it is dismissed or left dead."""

    def start(self, environment: Mapping[str, str]) -> None:
        threading.Thread(target=self._keep, args=[environment], name="prefect", daemon=True).start()

    def wait(self) -> None:
        if self._settled.wait(START_TIMEOUT_S) and self.serving:
            return
        self._log.seek(0)
        lines = self._log.read().decode(errors="replace").splitlines()
        cause = self._fault or next((line for line in reversed(lines) if "Error" in line), "no answer")
        advice = "Set PREFECT_HOME to an empty folder, or use --engine inline"
        raise ReelwrightError(f"The embedded Prefect server does not run ({cause}). {advice}.")

    def _keep(self, environment: Mapping[str, str]) -> None:
        deaths: list[float] = []
        try:
            while len(deaths) < MOST_QUICK_DEATHS and (process := self._launch(environment)):
                self.serving = True
                self._settled.set()
                process.wait()
                deaths = [*(death for death in deaths if time.monotonic() - death < QUICK_S), time.monotonic()]
                if self._wanted and len(deaths) < MOST_QUICK_DEATHS:
                    log.warning("The embedded Prefect server has died, and is started again.")
        except OSError as error:
            self._fault = str(error)
        finally:
            self.serving = False
            self._settled.set()

    def _launch(self, environment: Mapping[str, str]) -> subprocess.Popen[bytes] | None:
        """The process once it listens, or None if it ends before that."""
        self._home.mkdir(parents=True, exist_ok=True)
        with (self._home / "reelwright.lock").open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)  # two runs that start at once would both migrate the database
            with self._change:
                if not self._wanted:
                    return None
                self._close_input()
                self.process = process = subprocess.Popen(
                    ["/bin/sh", "-c", ENDS_WITH_INPUT, "sh", *self._command],
                    env=environment,
                    stdin=subprocess.PIPE,
                    stdout=self._log,
                    stderr=self._log,
                    start_new_session=True,  # it must outlast Ctrl-C, to record how the flow ended
                )
            while process.poll() is None:
                with suppress(OSError), socket.create_connection(self._address):
                    return process
                time.sleep(POLL_S)
        return None

    def dismiss(self) -> None:
        """It ends in the background."""
        with self._change:
            self._wanted = self.serving = False
            self._close_input()

    def _close_input(self) -> None:
        if self.process and self.process.stdin:
            self.process.stdin.close()

    def close(self) -> None:
        with self._reservation, self._log:
            self.dismiss()
            if self.process:
                try:
                    with suppress(subprocess.TimeoutExpired):
                        self.process.wait(STOP_TIMEOUT_S)
                finally:
                    self.process.kill()
                    self.process.wait()
