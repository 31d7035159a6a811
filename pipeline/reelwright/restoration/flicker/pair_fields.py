"""How each pixel's brightness changes from one picture to the next, over a sliding window.

Only adjacent pictures are compared, because their flow is the best. The steps are chained to reach further.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Self, TypeVar

import torch
from torch import Tensor

from reelwright.motion.flow import link_pair, motion_size
from reelwright.motion.stage import Motion
from reelwright.motion.warp import box_blur, compose, resize, resize_flow, size_of, warp
from reelwright.restoration.flicker.dye_layers import dye_layers, with_flicker_removed
from reelwright.stages.picture import Link, Picture
from reelwright.stages.stage import ShotFacts, windows

# A pixel's step is as uncertain as grain of this size in units, plus this share of the detail around it.
GRAIN, MISALIGNMENT = 0.01, 0.5
# A relative error of this size halves a step's weight.
USABLE_ERROR = 0.03
# In units. Keeps the ratio of two blacks finite.
BLACK = 0.002
# In units. A pixel that is this near to white may be clipped, and then hides its flicker.
CLIPPING_MARGIN = 0.01
# Guides that differ by less than this as they lie, a contrast of 1%, need no registering.
STILL = 0.04
# In pictures². Keeps the trend of a very short shot from passing through its flicker.
SLOPE_RIDGE = 5.0

Item = TypeVar("Item")
Measured = TypeVar("Measured")


def ramp(value: Tensor, zero: float, one: float) -> Tensor:
    return ((value - zero) / (one - zero)).clamp(0, 1)


def pair_windows(
    items: Iterable[Item], measure: Callable[[Item, Item], Measured], shot: ShotFacts, wanted: range, reach: int
) -> Iterator[tuple[Item, dict[int, Measured]]]:
    """Each wanted item with the measures of the adjacent pairs within `reach`, by the offset of a pair's first.

    An item is let go once it is yielded: of the pictures behind the centre, only the measures are held.
    """
    waiting: deque[Item] = deque()

    def measures() -> Iterator[Measured | None]:
        previous = None
        for index, item in zip(shot.around(wanted, reach), items, strict=True):
            if index in wanted:
                waiting.append(item)
            if previous is not None:
                yield measure(previous, item)
            previous = item
        yield None

    for _, window in windows(measures(), shot, wanted, reach):
        yield waiting.popleft(), {start: pair for start, pair in window.items() if start < reach and pair is not None}


@dataclass(frozen=True)
class Reduced:
    """A picture with its dye layers at the size that flicker is measured at."""

    picture: Picture
    layers: Tensor

    @classmethod
    def of(cls, picture: Picture, pixels: int) -> Self:
        return cls(picture, resize(dye_layers(picture), motion_size(picture.size, pixels)).clamp(min=0))


@dataclass(frozen=True)
class Guided:
    """The same, with a guide to estimate motion on again, for flicker that misleads the Motion stage."""

    picture: Picture
    layers: Tensor
    guide: Tensor


def flicker_strength(first: Tensor, second: Tensor) -> Tensor:
    """Equations 6, 8 and 9 of Pitié et al.: γ = r / q. It is kept as atanh γ, which adds up along a chain."""
    return torch.atanh((second - first) / (second + first + 2 * BLACK))


def flicker_change(layers: Tensor, strength: Tensor) -> Tensor:
    """What to add to `layers` to move them by `strength`: section 3.4 of Pitié et al., in closed form."""
    return layers.clamp(min=0) * torch.expm1(2 * resize(strength, size_of(layers)))


def moved_by(picture: Picture, strength: Tensor) -> Picture:
    return with_flicker_removed(picture, flicker_change(dye_layers(picture), strength))


@dataclass(frozen=True)
class Step:
    """From a picture to the next, at the first one's pixels."""

    strength: Tensor
    """(C, h, w): that of each dye layer."""
    weight: Tensor
    """(1, h, w), 0 to 1: how far it can be trusted."""
    forward: Link
    backward: Link

    @classmethod
    def between(cls, own: Tensor, following: Tensor, forward: Link, backward: Link) -> Self:
        size = size_of(own)
        other = warp(following, resize_flow(forward.flow, size))
        level = (own + other).mean(0, keepdim=True) / 2
        detail = box_blur((level - box_blur(level, 1)).square(), 1)
        usable = (USABLE_ERROR * level).square()
        precision = usable / (usable + GRAIN**2 + MISALIGNMENT**2 * detail)
        unclipped = (torch.maximum(own, other).amin(0, keepdim=True) - 1).abs() > CLIPPING_MARGIN
        weight = resize(forward.visible, size) * precision * unclipped
        return cls(flicker_strength(own, other), weight, forward, backward)


def step_by_guides(motion: Motion) -> Callable[[Guided, Guided], Step]:
    backend = cache(motion.backend)

    def step(first: Guided, second: Guided) -> Step:
        links = link_pair(backend(first.guide.device), first.guide, second.guide)
        # On a plain wall flow is arbitrary, and would carry light across the edge of a shadow.
        moving = ramp(box_blur((second.guide - first.guide).abs(), 4), STILL, 2 * STILL)
        forward, backward = (Link(link.flow * moving, 1 - moving * (1 - link.visible)) for link in links)
        return Step.between(first.layers, second.layers, forward, backward)

    return step


@dataclass(frozen=True)
class Steps:
    """The T steps of a window."""

    starts: range
    """The picture that each starts from, counted from the window's centre."""
    strength: Tensor
    """(C, T, h, w)."""
    weight: Tensor
    """(T, h, w)."""

    @classmethod
    def on_screen(cls, steps: Mapping[int, Step]) -> Self:
        """What happens at each place in the frame."""
        starts = range(min(steps), max(steps) + 1)
        strength = torch.stack([steps[start].strength for start in starts], dim=1)
        return cls(starts, strength, torch.cat([steps[start].weight for start in starts]))

    @classmethod
    def on_scene(cls, steps: Mapping[int, Step]) -> Self:
        """What happens to the thing that the centre picture shows at each place, wherever that thing goes."""
        starts = range(min(steps), max(steps) + 1)
        fields = {start: torch.cat([step.strength, step.weight]) for start, step in steps.items()}
        later = [(start, steps[start - 1].forward) for start in range(1, starts.stop)]
        earlier = [(start, steps[start].backward) for start in range(-1, starts.start - 1, -1)]
        for path in (later, earlier):
            link = None
            for start, onward in path:
                link = onward if link is None else compose(link, onward)
                size = size_of(fields[start])
                fields[start] = warp(fields[start], resize_flow(link.flow, size))
                fields[start][-1:] *= resize(link.visible, size)
        stacked = torch.stack([fields[start] for start in starts], dim=1)
        return cls(starts, stacked[:-1], stacked[-1])
