"""`--notify`: how a run ended, sent through Apprise. The URL is a secret, and no message or log repeats it."""

import logging
import socket
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from reelwright.errors import ReelwrightError, UsageError

if TYPE_CHECKING:
    from reelwright.job.jobs import FilmResult

VARIABLE = "REELWRIGHT_NOTIFY"
"""Stands in for the option, and hands the URL to each pass of `watch`: Prefect would store a parameter."""
MOST_LISTED = 10

log = logging.getLogger(__name__)


class Notifier:
    """Without a URL it does nothing."""

    def __init__(self, url: str | None) -> None:
        self.url = url or ""
        self._services = None
        if url:
            from apprise import Apprise

            with _unlogged():
                self._services = Apprise()
                if not self._services.add(url):
                    raise UsageError("--notify takes an Apprise URL, such as ntfys://HOST/TOPIC or slack://A/B/C.")

    def results(self, results: Sequence["FilmResult"], dest: str) -> None:
        from reelwright_flows.console.summary import exit_status, headline

        faults = [f"{film.film}: {film.reason}" for film in results if film.status in ("failed", "set_aside")]
        if len(faults) > MOST_LISTED:
            faults[MOST_LISTED:] = [f"And {len(faults) - MOST_LISTED:,} more."]
        kind = "failure" if faults else "warning" if exit_status(results) else "success"
        self.send(kind, headline(results), f"Results: {dest}", *faults)

    @contextmanager
    def on_failure(self) -> Iterator[None]:
        try:
            yield
        except KeyboardInterrupt:
            self.send("warning", "Interrupted.")
            raise
        except Exception as error:
            cause = error if isinstance(error, ReelwrightError) else f"a fault in Reelwright ({type(error).__name__})"
            self.send("failure", f"Error: {cause}")
            raise

    def send(self, kind: str, *lines: str) -> None:
        """`kind` is success, warning or failure. A message that cannot be sent does not change how the run ends."""
        if self._services is None:
            return
        from apprise import NotifyFormat, NotifyType

        from reelwright_flows.console.summary import printable

        title, body = f"Reelwright on {socket.gethostname()}", "\n".join(map(printable, lines))
        with _unlogged():
            sent = self._services.notify(body, title, NotifyType(kind), NotifyFormat.TEXT)
        if not sent:
            log.warning("Warning: the notification could not be sent. Try its URL with `apprise -vv -b test URL`.")


@contextmanager
def _unlogged() -> Iterator[None]:
    """Apprise and the HTTP libraries below it quote the URL."""
    before = logging.root.manager.disable
    logging.disable()
    try:
        yield
    finally:
        logging.disable(before)
