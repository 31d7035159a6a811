"""How each pixel's brightness changes from one picture to the next, over a sliding window.

Only adjacent pictures are compared, because their flow is the best. The steps are chained to reach further.
"""

from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import Self

import torch
from torch import Tensor

from reelwright.motion.flow import FlowBackend, link_pairs
from reelwright.motion.links import Link, compose
from reelwright.motion.stage import Motion
from reelwright.motion.warp import box_blur, resize, resize_flow, size_of, warp
from reelwright.restoration.flicker.dye_layers import dye_layers, with_flicker_removed
from reelwright.stages.batch import Batch
from reelwright.stages.stage import Pass, Window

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
# Flow is sought on guides of this share of their contrast, so that grain and what is left of the flicker move it less.
SEARCH_GAIN = 0.5
# In pictures². Keeps the trend of a very short shot from passing through its flicker.
SLOPE_RIDGE = 5.0

LAYERS, GUIDE = "dye_layers", "flicker_guide"
"""Found: the reduced dye layers, and a guide to estimate motion on again, as flicker may mislead the Motion stage."""
STEP, STEP_LINKS = "flicker_step", "flicker_step_links"
"""Found: the `step_between` a picture and the next, and the packed links there and back."""


def ramp(value: Tensor, zero: float, one: float) -> Tensor:
    return ((value - zero) / (one - zero)).clamp(0, 1)


def flicker_strength(first: Tensor, second: Tensor) -> Tensor:
    """Equations 6, 8 and 9 of Pitié et al.: γ = r / q. It is kept as atanh γ, which adds up along a chain."""
    return torch.atanh((second - first) / (second + first + 2 * BLACK))


def flicker_change(layers: Tensor, strength: Tensor) -> Tensor:
    """What to add to `layers` to move them by `strength`: section 3.4 of Pitié et al., in closed form."""
    return layers.clamp(min=0) * torch.expm1(2 * resize(strength, size_of(layers)))


def moved_by(picture: Batch, strength: Tensor) -> Batch:
    return with_flicker_removed(picture, flicker_change(dye_layers(picture)[0], strength))


def step_between(own: Tensor, aligned: Tensor, visible: Tensor | float) -> Tensor:
    """(T, C + 1, h, w): the flicker strength of each dye layer, then how far it can be trusted, from 0 to 1."""
    level = (own + aligned).mean(1, keepdim=True) / 2
    detail = box_blur((level - box_blur(level, 1)).square(), 1)
    usable = (USABLE_ERROR * level).square()
    precision = usable / (usable + GRAIN**2 + MISALIGNMENT**2 * detail)
    unclipped = (torch.maximum(own, aligned).amin(1, keepdim=True) - 1).abs() > CLIPPING_MARGIN
    return torch.cat([flicker_strength(own, aligned), visible * precision * unclipped], 1)


def steps_by_guides(motion: Motion) -> Pass:
    """From `LAYERS` and `GUIDE` to `STEP` and `STEP_LINKS`."""

    def measure(window: Window) -> Batch:
        pairs = (window.at(name, offset) for name in (LAYERS, GUIDE) for offset in (0, 1))
        step, links = window.batch.in_groups(partial(_guided_step, motion.backend()), *pairs)
        return window.batch.without_found(LAYERS, GUIDE).with_found(**{STEP: step, STEP_LINKS: links})

    return Pass(measure, reach=1, reads_samples=False)


def _guided_step(
    backend: FlowBackend, own: Tensor, following: Tensor, guide: Tensor, next_guide: Tensor
) -> tuple[Tensor, Tensor]:
    # On a plain wall flow is arbitrary, and would carry light across the edge of a shadow.
    moving, size = ramp(box_blur((next_guide - guide).abs(), 4), STILL, 2 * STILL), size_of(own)
    links = link_pairs(lambda first, second: backend(SEARCH_GAIN * first, SEARCH_GAIN * second), guide, next_guide)
    there, back = (Link.of(link.flow * moving, 1 - moving * (1 - link.visible)) for link in links)
    step = step_between(own, warp(following, resize_flow(there.flow, size)), resize(there.visible, size))
    return step, torch.stack([there.packed, back.packed], 1)


@dataclass(frozen=True)
class Steps:
    """The T steps of one picture's window. They fill a device, so pictures are corrected one by one."""

    starts: range
    """The picture that each starts from, counted from the window's centre."""
    strength: Tensor
    """(C, T, h, w)."""
    weight: Tensor
    """(T, h, w)."""

    @classmethod
    def on_screen(cls, window: Window, reach: int) -> Self:
        """What happens at each place in the frame."""
        return cls._of(*_within(window, STEP, reach))

    @classmethod
    def on_scene(cls, window: Window, reach: int) -> Self:
        """What happens to the thing that the centre picture shows at each place, wherever that thing goes."""
        (starts, steps), (_, links) = (_within(window, name, reach) for name in (STEP, STEP_LINKS))
        centre, size = -starts.start, size_of(steps)
        earlier = list(accumulate(map(Link, links[:centre, 1].flip(0)), compose))
        later = accumulate(map(Link, links[centre:-1, 0]), compose)
        still = Link.of(torch.zeros_like(links[0, 0, :2]), torch.ones_like(links[0, 0, 2:]))
        paths = Link(torch.stack([link.packed for link in (*earlier[::-1], still, *later)][: len(starts)]))
        steps = warp(steps, resize_flow(paths.flow, size))
        steps[:, -1:] *= resize(paths.visible, size)
        return cls._of(starts, steps)

    @classmethod
    def _of(cls, starts: range, steps: Tensor) -> Self:
        by_layer = torch.stack(steps.unbind(1))
        return cls(starts, by_layer[:-1], by_layer[-1])


def _within(window: Window, name: str, reach: int) -> tuple[range, Tensor]:
    """What was found of the pairs within `reach` of a single picture, and within the shot."""
    index = window.batch.indices.start
    starts = range(-min(reach, index), min(reach, window.shot.length - 1 - index))
    return starts, window.span(name, -starts.start, starts.stop)[:-1]
