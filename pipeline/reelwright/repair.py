"""A repair as a record, which the log, the queue, the viewer and `undo` share."""

from dataclasses import dataclass
from typing import Literal

RepairKind = Literal["dirt", "scratch", "highlight"]


@dataclass(frozen=True)
class Repair:
    """Its box holds every pixel that it changed."""

    left: int
    top: int
    width: int
    height: int
    pixels: int
    risk: float
    """The chance, from 0 to 1, that it took away real picture where that can be seen."""
    kind: RepairKind
