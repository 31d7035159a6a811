"""Where a picture's content lies in its neighbours, as the Motion stage leaves it for later ones."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from reelwright.motion.warp import reduced, size_of, warp
from reelwright.stages.batch import Batch
from reelwright.stages.stage import Window

FORWARD, BACKWARD, SMALL = "forward", "backward", "small"
"""Found for each picture: the packed link to the next, that from the next back to it, and its reduced source planes."""


@dataclass(frozen=True)
class Link:
    """At the reduced size that motion is estimated at."""

    packed: Tensor
    """(..., 3, h, w)"""

    @classmethod
    def of(cls, flow: Tensor, visible: Tensor) -> Self:
        return cls(torch.cat([flow, visible], -3))

    @property
    def flow(self) -> Tensor:
        """(..., 2, h, w): x and y, in pixels of that size."""
        return self.packed[..., :2, :, :]

    @property
    def visible(self) -> Tensor:
        """(..., 1, h, w): 1 where the motion could be followed, 0 where it is occluded or out of frame."""
        return self.packed[..., 2:, :, :]


def compose(first: Link, second: Link) -> Link:
    """The link that follows `first`, then `second`."""
    onward = Link(warp(second.packed, first.flow))
    onward.flow.add_(first.flow)
    onward.visible.mul_(first.visible)
    return onward


def link_to(window: Window, offset: int) -> Link:
    """From each picture of the batch to the one at `offset`, through those between. Void beyond the shot."""
    if FORWARD not in window.batch.found:
        raise ValueError("this stage needs the Motion stage before it")
    name, places = (FORWARD, range(offset)) if offset > 0 else (BACKWARD, range(-1, offset - 1, -1))
    link, *steps = (Link(window.at(name, place)) for place in places)
    for step in steps:
        link = compose(link, step)
    return link


def small_planes(batch: Batch) -> Tensor:
    """(T, colour planes, h, w) in units: the pictures as they are now, at the size of the links."""
    small, planes = batch.found[SMALL], range(batch.format.colour_planes)
    if all(batch.planes[plane] is batch.source[plane] for plane in planes):
        return small
    return torch.cat([reduced(batch, plane, size_of(small)) for plane in planes], 1)
