"""Keeps a film's stored state up to date while a run holds it."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from typing import Any

from reelwright.errors import StoreError
from reelwright.job.records.state import REFRESH_SECONDS, FilmState, read_state
from reelwright.store.base import Store
from reelwright.store.layout import Layout
from reelwright.store.lease import Claim


class Tracker:
    def __init__(self, dest: Store, film: str, source: str, run_id: str, frames_done: Callable[[], int]) -> None:
        self._dest, self._key, self._reported = dest, Layout(film).state, frames_done
        self._frames_before = 0
        self._writing = threading.Lock()
        now = datetime.now(UTC)
        self.earlier = read_state(dest, self._key)
        if self.earlier:
            dest.discard_unfinished(self._key)
        self.state = FilmState(
            film=film,
            source=source,
            recipe="",
            run_id=run_id,
            status="running",
            started=now,
            updated=now,
            device=self.earlier.device if self.earlier else None,
            replacing=self.earlier.replacing if self.earlier else {},
        )

    @contextmanager
    def running(self, recipe: str, claim: Claim) -> Iterator[None]:
        """Meanwhile a thread stores the step and the frame count now and then."""
        ended = threading.Event()

        def refresh() -> None:
            while not ended.wait(REFRESH_SECONDS):
                with suppress(StoreError):  # the tasks will meet a lost lease or a lasting outage, and report it
                    claim.confirm()
                    self.store()

        self.store(recipe=recipe, attempts=self._failures(recipe))
        refresher = threading.Thread(target=refresh, name="state", daemon=True)
        refresher.start()
        try:
            yield
        finally:
            ended.set()
            refresher.join()

    def note(self, **changes: Any) -> None:
        """These are stored with the next refresh."""
        with self._writing:
            self.state = self.state.model_copy(update=changes)

    def count_from(self, frames: int, finished: int) -> None:
        self._frames_before = self._reported() - finished
        self.note(frames=frames)

    def store(self, **changes: Any) -> None:
        with self._writing:
            done = min(max(self._reported() - self._frames_before, 0), self.state.frames)
            self.state = self.state.model_copy(update={**changes, "frames_done": done, "updated": datetime.now(UTC)})
            self._dest.write(self._key, self.state.to_bytes())

    def fail(self, recipe: str, reason: str, own_fault: bool) -> None:
        """An outage or a full disk is not held against the film, or one bad night would set an archive aside."""
        self.store(status="failed", recipe=recipe, reason=reason, attempts=self._failures(recipe) + own_fault)

    def _failures(self, recipe: str) -> int:
        return self.earlier.attempts if self.earlier and self.earlier.recipe == recipe else 0
