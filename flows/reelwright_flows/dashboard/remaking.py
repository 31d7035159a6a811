"""Changes masters in the background: joining a long film again takes minutes."""

import threading
from collections.abc import Mapping

from reelwright.errors import ReelwrightError
from reelwright_flows.dashboard.index import LogIndex


class Remaking:
    def __init__(self, index: LogIndex) -> None:
        self.errors: list[str] = []
        self.shots: Mapping[str, list[int]] = {}
        """The films in hand, each with the shots that are being undone."""
        self._index = index
        self._busy = threading.Lock()

    @property
    def running(self) -> bool:
        return self._busy.locked()

    def start(self, shots: Mapping[str, list[int]]) -> bool:
        """False if an earlier start is still at work."""
        if not self._busy.acquire(blocking=False):
            return False
        self.errors, self.shots = [], shots
        threading.Thread(target=self._run, daemon=True).start()
        return True

    def _run(self) -> None:
        try:
            for film, shots in self.shots.items():
                self._remake(film, shots)
            self._index.refresh()
        except ReelwrightError as error:
            self.errors.append(str(error))
        finally:
            self.shots = {}
            self._busy.release()

    def _remake(self, film: str, shots: list[int]) -> None:
        from reelwright.review.undo import apply_decisions  # it brings torch, which nothing else here needs

        try:
            apply_decisions(self._index.store, film, shots)
        except ReelwrightError as error:
            self.errors.append(f"{film}: {error}")
