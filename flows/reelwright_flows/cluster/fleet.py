"""What the pool needs from a cluster. Ray provides it; tests and benchmarks simulate it."""

from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, Protocol

from reelwright.job.process.devices import DeviceKind
from reelwright.job.runner import Task


@dataclass(frozen=True)
class WorkerInfo:
    """What a worker says of itself once it has started."""

    node: str
    host: str
    pid: int
    gpus: str = ""
    """Its `CUDA_VISIBLE_DEVICES`."""
    cores: tuple[int, ...] = ()
    """Those it is pinned to, if any."""
    unfit: str | None = None
    """Why it must not be given work."""


@dataclass(frozen=True)
class Heartbeat:
    """How far a worker is with its task."""

    beats: int = 0
    frames: int = 0


@dataclass(frozen=True)
class Outcome:
    """How a task ended on a worker that survived it."""

    value: Any = None
    error: BaseException | None = None
    frames: int = 0


class WorkerHandle(Protocol):
    """One worker. A future fails only if the worker has died."""

    def started(self) -> Future[WorkerInfo]:
        """Done once the cluster has found room for it and it has started."""

    def run(self, ticket: int, task: Task[Any]) -> Future[Outcome]: ...

    def heartbeat(self, ticket: int) -> Future[Heartbeat]: ...

    def kill(self) -> None: ...


class Fleet(Protocol):
    device: DeviceKind
    """What all of its workers compute on."""
    elastic: bool
    """Machines may come and go, and other runs may want them."""

    def capacity(self) -> int:
        """How many workers the machines that are up can hold."""

    def occupied(self) -> bool:
        """Whether others hold all the room that it has. Asked once our own workers are ended."""

    def request_worker(self) -> WorkerHandle: ...
