"""What an engine must provide."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeVar

from reelwright.job.process.devices import DeviceKind

Result = TypeVar("Result")

Step = Literal["probe", "scan", "plan", "chunks", "join", "publish"]
CLOSING_STEPS = ("join", "publish")
"""These still run after the stop time, so that a film whose chunks are all done gets published."""


class Stopped(Exception):
    """The run takes no more work: its time is up, or it was interrupted."""


@dataclass(frozen=True)
class Worker:
    """What a task knows of the place where it runs."""

    device: str = "cpu"
    on_frames: Callable[[int], None] = lambda count: None
    """Called with the number of frames just finished, or with 0 as a sign of life. It may raise `Stopped`."""
    cores: int = 1
    """More than one only with a GPU, which needs them to decode and encode as fast as it restores."""
    spool: Path | None = None
    """A folder for decoded frames, which this run's workers on this node share."""


Task = Callable[[Worker], Result]
"""Small and picklable. Running it again, or twice at once, does no harm."""


class Runner(ABC):
    """Runs the tasks of one film."""

    workers: int = 1
    """How many tasks can run at once. Films are split so that all of them have work."""
    device: DeviceKind = "cpu"
    """The kind that every chunk of this run gets. The other steps may run without it."""
    spool: Path | None = None
    """A folder for decoded frames, if the driver and all workers are on one machine."""
    spools_on_nodes: bool = False
    """Otherwise, whether its workers have a `Worker.spool`."""

    @abstractmethod
    def run(self, step: Step, tasks: Sequence[Task[Result]]) -> list[Result]:
        """The tasks' results in order. Raises a task's own error once none is running any more, or `Stopped`."""

    def workers_for(self, step: Step) -> int:
        """A GPU node has few workers for chunks, and one for each core in the other steps."""
        return self.workers

    def planned(self, frames: int, finished: int) -> None:  # noqa: B027 (optional)
        """A pass over `frames` frames begins, of which checkpoints hold `finished`. Its chunks report the rest."""

    def frames_done(self) -> int:
        """How many frames this film's chunks have reported so far, for the dashboard."""
        return 0

    def stopping(self) -> bool:
        """Whether waiting for another run's lease should be given up."""
        return False
