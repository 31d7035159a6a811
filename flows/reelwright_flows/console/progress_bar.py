"""Frames per second and time left: a bar on a terminal, and a line now and then in a log."""

import threading
import time
from collections import Counter, deque
from collections.abc import Sequence
from datetime import timedelta
from typing import Self

from rich.live import Live
from rich.progress_bar import ProgressBar as Bar
from rich.table import Table

from reelwright.job.jobs import FilmJob, FilmResult
from reelwright.job.progress import Progress
from reelwright_flows.console import stderr
from reelwright_flows.console.summary import WORDS, counted, printable

RATE_WINDOW_S = 60
LOG_LINE_S = 60


class Tally(Progress):
    """Films that are not scanned yet are taken to have as many frames per byte as those that are."""

    def __init__(self, jobs: Sequence[FilmJob]) -> None:
        self._lock = threading.Lock()
        self._films, self._ended = len(jobs), 0
        self._unplanned = {job.film: job.source.size for job in jobs}
        self._planned_bytes = self._planned_frames = self._done = 0
        self._left: Counter[str] = Counter()
        self._history: deque[tuple[float, int]] = deque()

    def planned(self, film: str, frames: int, finished: int) -> None:
        with self._lock:
            self._planned_bytes += self._unplanned.pop(film, 0)
            self._planned_frames += frames
            self._left[film] = frames - finished
            if not self._history:
                self._history.append((time.monotonic(), 0))

    def advanced(self, film: str, frames: int) -> None:
        with self._lock:
            self._done += frames
            self._left[film] = max(self._left[film] - frames, 0)

    def ended(self, result: FilmResult) -> None:
        with self._lock:
            self._ended += 1
            self._unplanned.pop(result.film, None)
            self._left.pop(result.film, None)

    def status(self) -> tuple[float, str]:
        """The share that is done, and a line that says more."""
        with self._lock:
            films = f"{self._ended:,}/{counted(self._films, 'film')}"
            if not self._done or not self._history:
                return 0.0, f"{films}, starting"
            now = time.monotonic()
            self._history.append((now, self._done))
            while now - self._history[1][0] > RATE_WINDOW_S:
                self._history.popleft()
            since, done_then = self._history[0]
            rate = (self._done - done_then) / max(now - since, 1e-3)
            unplanned = sum(self._unplanned.values()) * self._planned_frames / max(self._planned_bytes, 1)
            left = self._left.total() + unplanned
            time_left = f", {timedelta(seconds=round(left / rate))} left" if rate else ""
            return self._done / (self._done + left), f"{films}, {self._done:,} frames, {rate:.1f} frames/s{time_left}"


class ProgressBar(Tally):
    def __enter__(self) -> Self:
        self._over = threading.Event()
        self._live = Live(console=stderr(), get_renderable=self._draw, transient=True, redirect_stdout=False)
        if stderr().is_interactive:
            self._live.start()
        else:
            threading.Thread(target=self._log_lines, daemon=True).start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._over.set()
        self._live.stop()

    def ended(self, result: FilmResult) -> None:
        super().ended(result)
        report(result)

    def _draw(self) -> Table:
        share, line = self.status()
        row = Table.grid(padding=(0, 2))
        row.add_row(Bar(1, share, width=20, pulse=not share), line)
        return row

    def _log_lines(self) -> None:
        while not self._over.wait(LOG_LINE_S):
            stderr().print(self.status()[1])


def report(result: FilmResult) -> None:
    """One line for a film, unless it was not reached, or was done earlier and there is nothing to say."""
    if result.status == "stopped" or (result.status == "skipped" and not result.notices):
        return
    detail = result.reason
    if result.status == "restored":
        detail = f"{counted(result.frames, 'frame')}, {counted(result.shots, 'shot')}, {result.seconds:.0f} s"
        detail += "".join(f"; also {copy}" for copy in result.copies)
    stderr().print(printable(f"{result.film}: {WORDS[result.status]}" + (f": {detail}" if detail else "")))
    for notice in result.notices:
        stderr().print(printable(f"  {notice}"))
