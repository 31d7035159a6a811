"""What the judge sees: a picture against its four aligned neighbours.

It sees the whole picture at half size, and at full size only the tiles that hold a candidate.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional

from reelwright.motion.warp import Size, box_blur, dilate, link_to, on_host, pixel_grid, resize, sample, size_of, warp
from reelwright.picture import Picture
from reelwright.restoration.dirt.settings import JUDGED_PIXELS
from reelwright.restoration.trust import trust_below

OFFSETS = (-1, 1, -2, 2)
CELL = 4
"""Pixels each way under one value of the judge's overview."""
TILE, MARGIN = 8, 2
"""Pixels each way that the judge decides on together, and those around them that it reads."""
PADDING = 32
"""Pictures are padded to a multiple of this, which is what the judge's coarsest level spans."""
OVERVIEW_CHANNELS = 36
# In units. Differences up to about this are leftover flicker when they are wide, and are taken out before judging.
LEFTOVER = 0.03
LEFTOVER_RADIUS = 8
# In cells. The flow, which was estimated small, is refined over this far around each cell.
REFINING_RADIUS = 3
# In units. A larger difference is dirt or occlusion, and does not pull on the flow.
MISALIGNMENT = 0.05
# In squared units for each pixel. Holds the flow still where there is no texture to refine it by.
FLAT = 2e-5


@dataclass(frozen=True)
class View:
    """A picture's luma at the size that it is judged at, padded."""

    picture: Picture
    size: Size
    """Without the padding."""
    full: Tensor
    half: Tensor

    @classmethod
    def of(cls, picture: Picture, most_pixels: int = JUDGED_PIXELS) -> Self:
        height, width = picture.size
        factor = math.ceil(math.sqrt(height * width / most_pixels))
        size = -(-height // factor), -(-width // factor)
        full = resize(picture.luma()[None], size)
        if size[0] % PADDING or size[1] % PADDING:
            full = functional.pad(full, (0, -size[1] % PADDING, 0, -size[0] % PADDING), mode="replicate")
        return cls(picture, size, full, resize(full, (full.shape[1] // 2, full.shape[2] // 2)))


@dataclass(frozen=True)
class Evidence:
    """Lists and first axes run over `OFFSETS`. At a shot's ends the neighbour on the other side stands in."""

    centre: View
    neighbours: tuple[View, ...]
    flows: Tensor
    """(4, 2, h, w) on the cells, in judged pixels."""
    visible: Tensor
    """(4, h, w) on the cells, and -1 for a stand-in."""
    leftover: Tensor
    """(4, h, w) on the cells: what to add to a neighbour to match the picture's local brightness."""
    differences: Tensor
    """(4, 2h, 2w): the picture minus each aligned neighbour, at half size."""

    @classmethod
    def gather(cls, window: Mapping[int, View]) -> Self:
        centre = window[0]
        offsets = [offset if offset in window else _stand_in(window, offset) for offset in OFFSETS]
        pictures = {offset: view.picture for offset, view in window.items()}
        links = [link_to(pictures, offset) for offset in offsets]
        (height, width), (rows, columns) = centre.size, size_of(links[0].flow)
        motion = torch.stack([torch.cat([link.flow, link.visible]) for link in links])
        motion[:, 0] *= width / columns
        motion[:, 1] *= height / rows
        half_size = size_of(centre.half)
        cells = half_size[0] // 2, half_size[1] // 2
        places = rescale(pixel_grid(cells, centre.full.device), (height / CELL, width / CELL), (rows, columns))
        motion = sample(motion.flatten(0, 1), places).unflatten(0, (4, 3))
        flows, visible = motion[:, :2], motion[:, 2]
        for slot, offset in enumerate(OFFSETS):
            if offset not in window:
                visible[slot] = -1
        neighbours = tuple(window[offset] for offset in offsets)
        aligned = [warp(view.half, resize(flow / 2, half_size)) for view, flow in zip(neighbours, flows, strict=True)]
        differences = centre.half - torch.cat(aligned)
        leftover = _leftover(resize(differences, cells))
        differences -= resize(leftover, half_size)
        return cls(centre, neighbours, flows + _refinement(centre.half, differences), visible, leftover, differences)

    def overview(self) -> Tensor:
        """(OVERVIEW_CHANNELS, h, w)."""
        half, strong = self.centre.half, compand(self.differences)
        fine = torch.cat([half * 3 - 1.5, compand(half - box_blur(half, 1)), strong, spike(strong, 0)])
        rows, columns = size_of(self.visible)
        result = half.new_empty(OVERVIEW_CHANNELS, rows, columns)
        # Each cell's four half-size pixels become channels.
        result[:-8].view(-1, 2, 2, rows, columns).copy_(fine.view(-1, rows, 2, columns, 2).permute(0, 2, 4, 1, 3))
        result[-8:-4], result[-4:] = resize(strong.abs_(), (rows, columns)), self.visible
        return result

    def aligned(self, positions: Tensor, flows: Tensor, leftover: Tensor) -> Tensor:
        """(5, ...): the picture and its aligned neighbours at the judged pixels `positions`, given the motion there."""
        found = [sample(view.full, positions + flow) for view, flow in zip(self.neighbours, flows, strict=True)]
        return torch.cat([sample(self.centre.full, positions), torch.cat(found).add_(leftover)])

    def motion_at(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """`flows` and `leftover` at the judged pixels `positions`."""
        places = (positions + 0.5) / CELL - 0.5
        return sample(self.flows.flatten(0, 1), places).unflatten(0, (4, 2)), sample(self.leftover, places)


def rescale(positions: Tensor, size: tuple[float, float], target: tuple[float, float]) -> Tensor:
    """The x and y `positions` (2, ...) in a picture of `size`, in the same picture at the size `target`."""
    if size == target:
        return positions
    x, y = positions + 0.5
    return torch.stack([x * (target[1] / size[1]), y * (target[0] / size[0])]).sub_(0.5)


def candidates(mask: Tensor) -> Tensor:
    """The flat indices to work on: those set in `mask`, or on a GPU all, which is quicker than asking which."""
    if on_host(mask):
        return torch.from_numpy(mask.numpy().ravel().nonzero()[0])
    return torch.arange(mask.numel(), device=mask.device)


def compand(differences: Tensor) -> Tensor:
    """Gives faint stains and opaque blotches sizes that one network can weigh."""
    return differences * (differences.abs() + 0.01).rsqrt_().mul_(3)


def spike(differences: Tensor, dim: int) -> Tensor:
    """How far the picture lies outside the range of its two nearest neighbours."""
    before, after = differences.narrow(dim, 0, 1), differences.narrow(dim, 1, 1)
    return torch.minimum(before, after).clamp_(min=0) + torch.maximum(before, after).clamp_(max=0)


def _stand_in(window: Mapping[int, View], offset: int) -> int:
    return -offset if -offset in window else min((other for other in window if other), key=lambda o: abs(o - offset))


def _leftover(differences: Tensor) -> Tensor:
    weight = trust_below(differences, LEFTOVER)
    weight *= weight
    total, weight = box_blur(torch.cat([differences * weight, weight]), LEFTOVER_RADIUS).chunk(2)
    return total / (weight + 0.02)


def _refinement(half: Tensor, differences: Tensor) -> Tensor:
    """(4, 2, h, w) in judged pixels: one robust step of Lucas and Kanade for each neighbour."""
    cells = half.shape[1] // 2, half.shape[2] // 2
    gradient = torch.stack(torch.gradient(half[0], dim=(1, 0)))
    trust = trust_below(dilate(spike(differences, 0).abs_(), 1), MISALIGNMENT / 2)
    weighted = gradient * trust.mul_(trust)
    pull = differences.clamp(-2 * MISALIGNMENT, 2 * MISALIGNMENT)
    products = [weighted[:1] * gradient, weighted[1:] * gradient[1:], weighted[:1] * pull, weighted[1:] * pull]
    sums = box_blur(torch.cat([resize(product, cells) for product in products]), REFINING_RADIUS)
    xx, xy, yy, x, y = sums[0] + FLAT, sums[1], sums[2] + FLAT, sums[3:7], sums[7:]
    return torch.stack([yy * x - xy * y, xx * y - xy * x], 1).mul_(2 / (xx * yy - xy * xy)).clamp_(-3, 3)
