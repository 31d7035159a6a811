"""Finding the operator's Prefect server, or starting one on loopback that calls nobody."""

import os
import re
import secrets
import socket
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Self

from reelwright.errors import ReelwrightError, UsageError
from reelwright_flows import overriding
from reelwright_flows.console import is_verbose

NO_TELEMETRY = {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
}
QUIET = {"PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL", "PREFECT_LOGGING_INTERNAL_LEVEL": "CRITICAL"}
EMBEDDED_SERVER = {
    "PREFECT_SERVER_UI_ENABLED": "false",
    "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
    # Automations, the event feed and a commit for every task state would be most of a film's orchestration.
    "PREFECT_SERVER_SERVICES_TRIGGERS_ENABLED": "false",
    "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_ENABLED": "false",
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_BATCH_SIZE": "200",
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "1",
}
EMBEDDED_CLIENT = {
    "PREFECT_LOGGING_TO_API_ENABLED": "false",
    "PREFECT_CLIENT_SERVER_VERSION_CHECK_ENABLED": "false",  # both come from one install
    # It is plain HTTP on loopback, yet each sub-flow would load the whole store of certificates.
    "PREFECT_API_TLS_INSECURE_SKIP_VERIFY": "true",
    # Nothing restarts it. With the usual five, every call to a dead one would hold its film up for a minute.
    "PREFECT_CLIENT_MAX_RETRIES": "3",
}
WITHOUT_SCHEDULER = {"PREFECT__SERVER_EPHEMERAL": "1"}
START_TIMEOUT_S = 300
STOP_TIMEOUT_S = 10


def configured_api() -> str | None:
    """The server that the environment or the active profile names. Asking Prefect would take seconds."""
    if url := os.environ.get("PREFECT_API_URL"):
        return url
    home = Path(os.environ.get("PREFECT_HOME", "~/.prefect")).expanduser()
    with suppress(OSError, ValueError, KeyError):
        profiles = tomllib.loads(Path(os.environ.get("PREFECT_PROFILES_PATH", home / "profiles.toml")).read_text())
        return profiles["profiles"][os.environ.get("PREFECT_PROFILE") or profiles["active"]]["PREFECT_API_URL"]
    return None


class PrefectServer:
    """`start` returns at once, so that an embedded server comes up beside other work; `connected` waits for it."""

    def __init__(self, scheduler: bool = False) -> None:
        self._scheduler = scheduler
        self._stack = ExitStack()
        self._process: subprocess.Popen[bytes] | None = None
        self._log: IO[bytes] | None = None
        self._started = self._ready = False
        self.url = ""
        self.environment = NO_TELEMETRY.copy()
        """What a client needs to reach it."""

    def __enter__(self) -> Self:
        return self

    def prepare(self) -> None:
        """Have an embedded server load its code, in case it is wanted. `close` undoes that without a trace."""
        if not self.url:
            if not is_verbose():
                self.environment |= QUIET
            self.url = configured_api() or self._launch()

    def start(self) -> None:
        """Call it before Prefect is imported, which reads its logging settings once."""
        if self._started:
            return
        self.prepare()
        self._started = True
        self._stack.enter_context(overriding.variables(self.environment))
        if self._process and self._process.stdin:
            with suppress(BrokenPipeError):  # `wait` tells why it has ended
                os.write(self._process.stdin.fileno(), b"\n")
        else:
            _try_credentials(self.url)

    def close(self) -> None:
        self._stack.close()

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _launch(self) -> str:
        # Whoever can reach the API can have a served flow run, so other users of the machine are kept out.
        password = f"reelwright:{secrets.token_hex(16)}"
        with socket.create_server(("127.0.0.1", 0)) as listener:
            url = f"http://127.0.0.1:{listener.getsockname()[1]}/api"
            bypass = ",".join(filter(None, ["127.0.0.1", os.environ.get("no_proxy", os.environ.get("NO_PROXY"))]))
            self.environment |= {"PREFECT_API_URL": url, "PREFECT_API_AUTH_STRING": password, "no_proxy": bypass}
            self.environment |= EMBEDDED_CLIENT
            own = EMBEDDED_SERVER | {"PREFECT_SERVER_API_AUTH_STRING": password}
            self._log = self._stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", f"{__name__}_process", str(listener.fileno())],
                env={**os.environ, **self.environment, **own, **({} if self._scheduler else WITHOUT_SCHEDULER)},
                pass_fds=[listener.fileno()],
                stdin=subprocess.PIPE,
                stdout=self._log,
                stderr=self._log,
                start_new_session=True,  # it must outlast Ctrl-C, to record how the flow ended
            )
        self._stack.callback(self._stop, self._process)
        return url

    def _dismiss(self) -> None:
        if self._process and self._process.stdin:
            self._process.stdin.close()

    def _stop(self, process: subprocess.Popen[bytes]) -> None:
        try:
            self._dismiss()
            if self._ready:
                with suppress(subprocess.TimeoutExpired):
                    process.wait(STOP_TIMEOUT_S)
        finally:
            process.kill()
            process.wait()

    def wait(self) -> None:
        import httpx

        if not self._log:
            return
        try:
            # The socket listens from the start, so this one request waits until the server is up.
            httpx.get(f"{self.url}/health", timeout=START_TIMEOUT_S, trust_env=False)
        except httpx.HTTPError as error:
            self._log.seek(0)
            lines = self._log.read().decode(errors="replace").splitlines()
            cause = next((line for line in reversed(lines) if "Error" in line), "no answer")
            advice = "Set PREFECT_HOME to an empty folder, or use --engine inline"
            raise ReelwrightError(f"The embedded Prefect server did not start ({cause}). {advice}.") from error
        self._ready = True

    @contextmanager
    def connected(self) -> Iterator[None]:
        """Flows that are called within are recorded on this server. After it, an embedded one begins to end."""
        from prefect import settings
        from prefect.events.worker import EventsWorker

        self.wait()
        chosen = {settings.PREFECT_API_URL: self.url}
        if password := self.environment.get("PREFECT_API_AUTH_STRING"):
            chosen[settings.PREFECT_API_AUTH_STRING] = password
        with settings.temporary_settings(chosen):
            try:
                yield
            finally:
                if self._process and self._process.poll() is None:  # task runs travel as events, in the background
                    EventsWorker.drain_all(timeout=STOP_TIMEOUT_S)
                self._dismiss()


def _try_credentials(url: str) -> None:
    from prefect import get_client, settings

    try:
        with settings.temporary_settings({settings.PREFECT_API_URL: url}), get_client(sync_client=True) as client:
            client.read_flows(limit=1)
    except Exception as error:
        raise explain_refusal(error) from error


def explain_refusal(error: Exception) -> UsageError:
    cause = str(error).strip().partition("\n")[0] or type(error).__name__
    cause = re.sub(r"//[^/ ]*@", "//", cause)  # a password in the address
    advice = "Check PREFECT_API_KEY or PREFECT_API_AUTH_STRING, or unset PREFECT_API_URL to use an embedded one"
    return UsageError(f"The Prefect server cannot be used ({cause}). {advice}.")
