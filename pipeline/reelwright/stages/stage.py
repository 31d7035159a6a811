"""What a stage is, and how a list of stages runs over part of a shot."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from operator import itemgetter
from pathlib import Path
from typing import Literal, TypeVar

import torch

from reelwright.stages.picture import Picture

Item = TypeVar("Item")


@dataclass(frozen=True)
class ShotFacts:
    """What the scan knows of the whole shot. It is the same in every chunk."""

    length: int
    """In pictures."""
    rate: Fraction = Fraction(24)
    """Pictures per second."""
    field_order: Literal["progressive", "top_first", "bottom_first"] = "progressive"
    """Other than progressive only where a picture holds two woven fields."""

    def around(self, wanted: range, reach: int) -> range:
        """`wanted` and the pictures within `reach` of it, as far as the shot goes."""
        return range(max(wanted.start - reach, 0), min(wanted.stop + reach, self.length))


class Stage(ABC):
    """A step from pictures to pictures. It is cheap to build and loads its weights on first use."""

    reach: int = 0
    """How many pictures on each side a result depends on."""
    scale: int = 1
    """Output size over input size."""
    weights: tuple[Path, ...] = ()
    """Files that the result depends on."""
    quick_flow: bool = False
    """Whether the quickest flow that a CPU has serves it. Scratches and local flicker come out better with DIS."""

    @abstractmethod
    def run(self, pictures: Iterator[Picture], shot: ShotFacts, wanted: range) -> Iterator[Picture]:
        """Take the pictures of `shot.around(wanted, self.reach)` in order, and yield those of `wanted`.

        No bit of a result depends on `wanted`, and memory does not grow with it.
        """


def total_reach(stages: Sequence[Stage]) -> int:
    return sum(stage.reach for stage in stages)


@torch.inference_mode()
def run_stages(
    stages: Sequence[Stage], pictures: Iterable[Picture], shot: ShotFacts, wanted: range
) -> Iterator[Picture]:
    """Stream the pictures of `shot.around(wanted, total_reach(stages))` through the stages."""
    stream = iter(pictures)
    for position, stage in enumerate(stages):
        stream = stage.run(stream, shot, shot.around(wanted, total_reach(stages[position + 1 :])))
    yield from stream


def over_windows(
    work: Callable[[dict[int, Item]], Picture], items: Iterable[Item], shot: ShotFacts, wanted: range, reach: int
) -> Iterator[Picture]:
    """`work` on each of the `windows`. A loop's variable would keep the last one's frames while the next is made."""
    return map(work, map(itemgetter(1), windows(items, shot, wanted, reach)))


def windows(items: Iterable[Item], shot: ShotFacts, wanted: range, reach: int) -> Iterator[tuple[int, dict[int, Item]]]:
    """Slide over one item for each picture of `shot.around(wanted, reach)`.

    Yields each wanted index with its window: the items by their offset from it, where the shot has them.
    """
    held: dict[int, Item] = {}
    arriving = zip(shot.around(wanted, reach), items, strict=True)
    for centre in wanted:
        span = shot.around(range(centre, centre + 1), reach)
        held.pop(span.start - 1, None)
        while span[-1] not in held:
            index, item = next(arriving)
            held[index] = item
        yield centre, {index - centre: held[index] for index in span}
