"""What an engine must provide."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeVar

Result = TypeVar("Result")

Step = Literal["probe", "scan", "plan", "chunks", "join", "publish"]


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


Task = Callable[[Worker], Result]
"""Small and picklable. Running it again, or twice at once, does no harm."""


class Runner(ABC):
    """Runs the tasks of one film."""

    workers: int = 1
    """How many tasks can run at once. Films are split so that all of them have work."""
    spool: Path | None = None
    """A folder for decoded frames, if the driver and all workers are on one machine."""

    @abstractmethod
    def run(self, step: Step, tasks: Sequence[Task[Result]]) -> list[Result]:
        """The tasks' results in order. Raises a task's own error once none is running any more, or `Stopped`."""

    def planned(self, frames: int, finished: int) -> None:  # noqa: B027 (optional)
        """A pass over `frames` frames begins, of which checkpoints hold `finished`. Its chunks report the rest."""

    def frames_done(self) -> int:
        """How many frames this film's chunks have reported so far, for the dashboard."""
        return 0

    def stopping(self) -> bool:
        """Whether waiting for another run's lease should be given up."""
        return False
