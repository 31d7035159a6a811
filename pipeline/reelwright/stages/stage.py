"""What a stage is: a few passes, each from a batch and the pictures around it to a new batch."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Literal

import torch
from torch import Tensor

from reelwright.stages.batch import Batch


@dataclass(frozen=True)
class Box:
    """A reviewer's word on a half-open rectangle of some pictures, in their pixels."""

    action: Literal["spare", "fill"]
    pictures: range
    top: int
    left: int
    bottom: int
    right: int


@dataclass(frozen=True)
class ShotFacts:
    """What is known of the whole shot. It is the same in every chunk."""

    length: int
    """In pictures."""
    rate: Fraction = Fraction(24)
    """Pictures per second."""
    field_order: Literal["progressive", "top_first", "bottom_first"] = "progressive"
    """Other than progressive only where a picture holds two woven fields."""

    def around(self, wanted: range, reach: int) -> range:
        """`wanted` and the pictures within `reach` of it, as far as the shot goes."""
        return range(max(wanted.start - reach, 0), min(wanted.stop + reach, self.length))


@dataclass(frozen=True)
class Window:
    """A batch, and the pictures within a pass's reach of it."""

    batch: Batch
    shot: ShotFacts
    held: Sequence[Batch]
    boxes: Sequence[Box] = ()

    def span(self, pick: Callable[[Batch], Tensor] | str, before: int, after: int) -> Tensor:
        """(before + T + after, ...): what `pick` takes from each batch, or what was found under that name.

        The shot's first and last pictures stand in for those beyond its ends.
        """
        start, stop = self.batch.indices.start - before, self.batch.indices.stop + after
        parts = []
        for batch in self.held:
            first = batch.indices.start
            if first < stop and batch.indices.stop > start:
                whole = batch.found[pick] if isinstance(pick, str) else pick(batch)
                parts.append(whole[max(start - first, 0) : stop - first])
        if start < 0:
            parts.insert(0, parts[0][:1].expand(-start, *parts[0].shape[1:]))
        if stop > self.shot.length:
            parts.append(parts[-1][-1:].expand(stop - self.shot.length, *parts[-1].shape[1:]))
        return torch.cat(parts) if parts[1:] else parts[0]

    def at(self, pick: Callable[[Batch], Tensor] | str, offset: int) -> Tensor:
        """(T, ...): the same for the picture at `offset` from each of the batch's."""
        return self.span(pick, max(-offset, 0), max(offset, 0))[max(offset, 0) :][: len(self.batch)]

    def around(self, pick: Callable[[Batch], Tensor] | str, reach: int) -> Tensor:
        """(T, 2 reach + 1, ...): the same for each picture's own window, as a view."""
        return self.span(pick, reach, reach).unfold(0, 2 * reach + 1, 1).movedim(-1, 1)

    def present(self, reach: int) -> Tensor:
        """(T, 2 reach + 1) bool: which pictures of each window the shot has."""
        own = self.batch.indices
        indices = torch.arange(own.start - reach, own.stop + reach, device=self.batch.device)
        return ((indices >= 0) & (indices < self.shot.length)).unfold(0, 2 * reach + 1, 1)

    def picture(self, index: int) -> Batch:
        """A batch of one, for work that fills a device with a single picture."""
        return next(batch for batch in self.held if index in batch.indices).part(range(index, index + 1))


@dataclass(frozen=True)
class Pass:
    work: Callable[[Window], Batch]
    """Gives the window's batch anew. It is tried again on smaller batches if the device runs out of memory."""
    reach: int = 0
    """How many pictures on each side a result depends on."""
    reads_samples: bool = True
    """False if it needs only what was `found` of the other pictures, whose planes are then let go."""


class Stage(ABC):
    """A step from pictures to pictures. It is cheap to build and loads its weights on first use."""

    scale: int = 1
    """Output size over input size."""
    weights: tuple[Path, ...] = ()
    """Files that the result depends on."""
    takes_whole_frames: bool = False
    """As the first stage it gets one more plane, which it takes away: the frame in 8-bit grey, with its margins."""

    @abstractmethod
    def passes(self) -> Sequence[Pass]:
        """Made anew for each part of a shot. No bit of a result depends on where a part or a batch begins or ends."""

    @property
    def reach(self) -> int:
        return sum(one.reach for one in self.passes())


def total_reach(stages: Sequence[Stage]) -> int:
    return sum(stage.reach for stage in stages)
