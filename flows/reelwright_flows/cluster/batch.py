"""The tasks of one step of one film, as the pool tracks them."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from reelwright.job.runner import Stopped, Task


class Batch:
    """Only the pool's thread changes it; the film's thread waits for it."""

    def __init__(self, tasks: Sequence[Task[Any]], rank: int, closing: bool, on_frames: Callable[[int], None]) -> None:
        self.tasks, self.rank, self.closing, self.on_frames = tasks, rank, closing, on_frames
        self.started = 0
        self.out = 0
        """Tasks that have started and not ended, those waiting for another try included."""
        self.error: BaseException | None = None
        self._values: list[Any] = [None] * len(tasks)
        self._settled = threading.Event()

    @property
    def waiting(self) -> int:
        return 0 if self.error else len(self.tasks) - self.started

    def take(self) -> "Assignment":
        self.started += 1
        self.out += 1
        return Assignment(self, self.started - 1)

    def end(self, index: int, value: Any = None, error: BaseException | None = None) -> None:
        self.out -= 1
        self._values[index] = value
        self.settle(error)

    def settle(self, error: BaseException | None = None) -> None:
        # A task's own error says more than that the others were stopped.
        if error and (self.error is None or isinstance(self.error, Stopped)):
            self.error = error
        if not self.out and not self.waiting:
            self._settled.set()

    def abandon(self, error: BaseException) -> None:
        self.out = 0
        self.settle(error)

    def wait(self, timeout_s: float) -> bool:
        return self._settled.wait(timeout_s)

    def results(self) -> list[Any]:
        if self.error:
            raise self.error
        return self._values


@dataclass
class Assignment:
    """One task, through all its tries."""

    batch: Batch
    index: int
    failed_on: list[str] = field(default_factory=list)
    """The node of each try that was lost."""
    _frames: int = 0

    def reached(self, frames: int) -> None:
        """Frames that a lost try had reported are not counted again."""
        if frames > self._frames:
            self.batch.on_frames(frames - self._frames)
            self._frames = frames
