"""Keeps the process of an embedded Prefect server going. Its socket is held here, so requests wait while it starts."""

import logging
import os
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Mapping
from contextlib import suppress

from reelwright.errors import ReelwrightError

START_TIMEOUT_S = 300
STOP_TIMEOUT_S = 10
# A server that dies this often within this time is left dead.
MOST_QUICK_DEATHS, QUICK_S = 3, 600

log = logging.getLogger(__name__)


class EmbeddedServer:
    def __init__(self) -> None:
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        self._environment: Mapping[str, str] = {}
        self._keeper = threading.Thread(target=self._keep, name="prefect", daemon=True)
        self._change = threading.Lock()
        self.url = f"http://127.0.0.1:{self._listener.getsockname()[1]}/api"
        self.process: subprocess.Popen[bytes] | None = None
        self.serving = False
        """From its first answer until it is dismissed or left dead."""
        self._has_served = False

    def launch(self, environment: Mapping[str, str]) -> None:
        """It only loads its code, until `begin`."""
        self._environment = environment
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__package__}.server_process", str(self._listener.fileno())],
            env=environment,
            pass_fds=[self._listener.fileno()],
            stdin=subprocess.PIPE,
            stdout=self._log,
            stderr=self._log,
            start_new_session=True,  # it must outlast Ctrl-C, to record how the flow ended
        )

    def begin(self) -> None:
        if self.process and self.process.stdin:
            with suppress(BrokenPipeError):  # `wait` tells why it has ended
                os.write(self.process.stdin.fileno(), b"\n")

    def wait(self) -> None:
        import httpx

        if self._keeper.ident is None:  # no sooner: a process with threads forks no workers
            self._keeper.start()
        try:
            httpx.get(f"{self.url}/health", timeout=START_TIMEOUT_S, trust_env=False)
        except httpx.HTTPError as error:
            self._log.seek(0)
            lines = self._log.read().decode(errors="replace").splitlines()
            cause = next((line for line in reversed(lines) if "Error" in line), "no answer")
            advice = "Set PREFECT_HOME to an empty folder, or use --engine inline"
            raise ReelwrightError(f"The embedded Prefect server did not start ({cause}). {advice}.") from error
        self.serving = self._has_served = True

    def _keep(self) -> None:
        deaths: list[float] = []
        with self._listener, suppress(OSError):
            while self.process:
                self.process.wait()
                deaths = [*(death for death in deaths if time.monotonic() - death < QUICK_S), time.monotonic()]
                with self._change:
                    if not self.serving or len(deaths) >= MOST_QUICK_DEATHS:
                        self.serving = False
                        return
                    log.warning("The embedded Prefect server has died, and is started again.")
                    self._close_input()
                    self.launch(self._environment)
                    self.begin()

    def dismiss(self) -> None:
        """It ends in the background."""
        with self._change:
            self.serving = False
            self._close_input()

    def _close_input(self) -> None:
        if self.process and self.process.stdin:
            self.process.stdin.close()

    def close(self) -> None:
        with self._listener, self._log:
            self.dismiss()
            if self.process:
                try:
                    with suppress(subprocess.TimeoutExpired):
                        self.process.wait(STOP_TIMEOUT_S if self._has_served else 0)
                finally:
                    self.process.kill()
                    self.process.wait()
