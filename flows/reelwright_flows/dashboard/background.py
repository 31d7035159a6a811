"""Work that keeps the pages current without holding them up."""

import threading
import time
from collections.abc import Callable

from reelwright.errors import ReelwrightError

# A page waits this long for the work, then shows what was known before.
PATIENCE_SECONDS = 0.25
# Work slower than that is followed by a rest this many times as long, so that a large archive is seldom listed.
REST_FACTOR = 10


class Refresher:
    def __init__(self, refresh: Callable[[], None]) -> None:
        self.trouble: str | None = None
        """Why the last refresh failed."""
        self._refresh = refresh
        self._starting = threading.Lock()
        self._thread: threading.Thread | None = None
        self._rested_at = 0.0

    def freshen(self) -> None:
        """Start a refresh unless one is running or resting, and wait briefly for it."""
        with self._starting:
            if time.monotonic() >= self._rested_at and not (self._thread and self._thread.is_alive()):
                # The first pass reads everything, so its length says nothing about the next.
                self._thread = threading.Thread(target=self._run, args=(self._thread is not None,), daemon=True)
                self._thread.start()
            thread = self._thread
        if thread:
            thread.join(PATIENCE_SECONDS)

    def _run(self, may_rest: bool) -> None:
        started = time.monotonic()
        try:
            self._refresh()
            self.trouble = None
        except ReelwrightError as error:
            self.trouble = str(error)
        took = time.monotonic() - started
        if may_rest and took > PATIENCE_SECONDS:
            self._rested_at = time.monotonic() + took * REST_FACTOR
