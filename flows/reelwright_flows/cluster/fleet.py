"""What the pool needs from a cluster. Ray provides it; tests and benchmarks simulate it."""

from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, Protocol

from reelwright.job.runner import Task


@dataclass(frozen=True)
class Seat:
    """Where a worker came to run."""

    node: str
    host: str
    pid: int
    device: str = "cpu"
    gpus: str = ""
    """Its `CUDA_VISIBLE_DEVICES`."""
    cores: tuple[int, ...] = ()
    """Those it is pinned to, if any."""
    unfit: str | None = None
    """Why it must not be given work."""


@dataclass(frozen=True)
class Pulse:
    """How far a worker is with its task."""

    beats: int = 0
    frames: int = 0


@dataclass(frozen=True)
class Outcome:
    """How a task ended on a worker that survived it."""

    value: Any = None
    error: BaseException | None = None
    frames: int = 0


class Handle(Protocol):
    """One worker. A future fails only if the worker has died."""

    def seat(self) -> Future[Seat]:
        """Done once the cluster has found room for it and it has started."""

    def run(self, ticket: int, task: Task[Any]) -> Future[Outcome]: ...

    def pulse(self, ticket: int) -> Future[Pulse]: ...

    def kill(self) -> None: ...


class Fleet(Protocol):
    elastic: bool
    """Machines may come and go, and other runs may want them."""

    def capacity(self) -> int:
        """How many workers the machines that are up can hold."""

    def hire(self) -> Handle: ...
