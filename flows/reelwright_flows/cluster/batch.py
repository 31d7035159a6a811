"""The tasks of one step of one film, as the pool tracks them."""

import threading
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from reelwright.job.runner import Stopped, Task


@dataclass
class Placement:
    """Nodes, by the index of a task."""

    wanted: dict[int, str] = field(default_factory=dict)
    used: dict[int, str] = field(default_factory=dict)
    """The pool fills this in."""


class Batch:
    """Only the pool's thread changes it; the film's thread waits for it."""

    def __init__(
        self,
        tasks: Sequence[Task[Any]],
        rank: int,
        closing: bool,
        on_frames: Callable[[int], None],
        places: Placement | None = None,
    ) -> None:
        self.tasks, self.rank, self.closing, self.on_frames = tasks, rank, closing, on_frames
        self.places = places or Placement()
        self._queues: dict[str | None, deque[int]] = defaultdict(deque)
        for index in range(len(tasks)):
            self._queues[self.places.wanted.get(index)].append(index)
        self.started = 0
        self.out = 0
        """Tasks that have started and not ended, those waiting for another try included."""
        self.error: BaseException | None = None
        self._values: list[Any] = [None] * len(tasks)
        self._settled = threading.Event()

    @property
    def waiting(self) -> int:
        return 0 if self.error else len(self.tasks) - self.started

    def wants(self, node: str) -> bool:
        return bool(self._queues.get(node) or self._queues.get(None))

    def take(self, node: str) -> "Assignment":
        """Rather than idle, a node takes the last task of the node that has most left."""
        self.started += 1
        self.out += 1
        own = self._queues.get(node) or self._queues.get(None)
        return Assignment(self, own.popleft() if own else max(self._queues.values(), key=len).pop())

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
