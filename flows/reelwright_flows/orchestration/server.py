"""Finding the operator's Prefect server, or starting one on loopback that calls nobody."""

import os
import re
import secrets
import tomllib
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Self

from reelwright.errors import UsageError
from reelwright_flows import overriding
from reelwright_flows.console import is_verbose
from reelwright_flows.orchestration.embedded import STOP_TIMEOUT_S, EmbeddedServer

NO_TELEMETRY = {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
}
QUIET = {"PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL", "PREFECT_LOGGING_INTERNAL_LEVEL": "CRITICAL"}
EMBEDDED_SERVER = {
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
    # Half a minute, which outlasts a restart. The usual five would double the wait for one that stays dead.
    "PREFECT_CLIENT_MAX_RETRIES": "4",
}


def _home() -> Path:
    return Path(os.environ.get("PREFECT_HOME", "~/.prefect")).expanduser()


def configured_api() -> str | None:
    """The server that the environment or the active profile names. Asking Prefect would take seconds."""
    if url := os.environ.get("PREFECT_API_URL"):
        return url
    with suppress(OSError, ValueError, KeyError):
        profiles = tomllib.loads(Path(os.environ.get("PREFECT_PROFILES_PATH", _home() / "profiles.toml")).read_text())
        return profiles["profiles"][os.environ.get("PREFECT_PROFILE") or profiles["active"]]["PREFECT_API_URL"]
    return None


class PrefectServer:
    """`start` returns at once, so that an embedded server comes up beside other work; `connected` waits for it."""

    def __init__(self, scheduler: bool = False) -> None:
        self._scheduler = scheduler
        self._stack = ExitStack()
        self._embedded: EmbeddedServer | None = None
        self.url = ""
        self.environment = NO_TELEMETRY.copy()
        """What a client needs to reach it."""

    def __enter__(self) -> Self:
        return self

    def start(self) -> None:
        """Call it before Prefect is imported, which reads its logging settings once."""
        if self.url:
            return
        if not is_verbose():
            self.environment |= QUIET
        self.url = configured_api() or self._launch()
        self._stack.enter_context(overriding.variables(self.environment))
        if not self._embedded:
            _try_credentials(self.url)

    def close(self) -> None:
        self._stack.close()

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _launch(self) -> str:
        # Whoever can reach the API can have a served flow run, so other users of the machine are kept out.
        password = f"reelwright:{secrets.token_hex(16)}"
        self._embedded = self._stack.enter_context(closing(EmbeddedServer(_home(), self._scheduler)))
        bypass = ",".join(filter(None, ["127.0.0.1", os.environ.get("no_proxy", os.environ.get("NO_PROXY"))]))
        self.environment |= {"PREFECT_API_URL": self._embedded.url, "PREFECT_API_AUTH_STRING": password}
        self.environment |= EMBEDDED_CLIENT | {"no_proxy": bypass}
        own = EMBEDDED_SERVER | {"PREFECT_SERVER_API_AUTH_STRING": password}
        self._embedded.start({**os.environ, **self.environment, **own})
        return self._embedded.url

    def wait(self) -> None:
        """Raises if an embedded one does not start, or has been left dead."""
        if self._embedded:
            self._embedded.wait()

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
                if self._embedded and self._embedded.serving:
                    EventsWorker.drain_all(timeout=STOP_TIMEOUT_S)  # task runs travel as events, in the background
                    self._embedded.dismiss()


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
