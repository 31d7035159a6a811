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

from reelwright.compiled import on_host
from reelwright.motion.warp import Size, link_to, reduced_luma, resize, sample, size_of, stretch
from reelwright.restoration.dirt.alignment import compare
from reelwright.restoration.dirt.settings import JUDGED_PIXELS
from reelwright.stages.picture import Picture
from reelwright.tensor_cache import tensor_cache

OFFSETS = (-1, 1, -2, 2)
CELL = 4
"""Pixels each way under one value of the judge's overview."""
PADDING = 32
"""Pictures are padded to a multiple of this, which is what the judge's coarsest level spans."""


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
        full = reduced_luma(picture, size)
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
    coarse_differences: Tensor
    """(4, h, w): the same on the cells."""

    @classmethod
    def gather(cls, window: Mapping[int, View]) -> Self:
        centre = window[0]
        offsets = [offset if offset in window else _stand_in(window, offset) for offset in OFFSETS]
        pictures = {offset: view.picture for offset, view in window.items()}
        links = [link_to(pictures, offset) for offset in offsets]
        (height, width), padded, (rows, columns) = centre.size, size_of(centre.full), size_of(links[0].flow)
        cells = padded[0] // CELL, padded[1] // CELL, rows * CELL / height, columns * CELL / width
        flows = stretch(torch.cat([link.flow for link in links]), *cells).unflatten(0, (4, 2))
        flows[:, 0] *= width / columns
        flows[:, 1] *= height / rows
        visible = stretch(torch.cat([link.visible for link in links]), *cells)
        for slot, offset in enumerate(OFFSETS):
            if offset not in window:
                visible[slot] = -1
        neighbours = tuple(window[offset] for offset in offsets)
        flows, leftover, fine, coarse = compare(centre.half, tuple(view.half for view in neighbours), flows)
        return cls(centre, neighbours, flows, visible, leftover, fine, coarse)

    def motion_at(self, positions: Tensor, neighbours: int) -> tuple[Tensor, Tensor]:
        """The first `neighbours` of `flows` and of `leftover` at the judged pixels `positions`."""
        places = (positions + 0.5) / CELL - 0.5
        flows = sample(self.flows[:neighbours].flatten(0, 1), places).unflatten(0, (neighbours, 2))
        return flows, sample(self.leftover[:neighbours], places)


def rescale(positions: Tensor, size: tuple[float, float], target: tuple[float, float]) -> Tensor:
    """The x and y `positions` (2, h, w) in a picture of `size`, in the same picture at the size `target`."""
    if size == target:
        return positions
    offset, scale = _rescaling(target[1] / size[1], target[0] / size[0], positions.device)
    return torch.addcmul(offset, positions, scale)


@tensor_cache(16)
def _rescaling(across: float, down: float, device: torch.device) -> tuple[Tensor, Tensor]:
    scale = torch.tensor([across, down], device=device).view(2, 1, 1)
    return (scale - 1) / 2, scale


def candidates(mask: Tensor) -> Tensor:
    """The flat indices to work on: those set in `mask`, or on a GPU all, which is quicker than asking which."""
    if on_host(mask):
        return torch.from_numpy(mask.numpy().ravel().nonzero()[0])
    return torch.arange(mask.numel(), device=mask.device)


def _stand_in(window: Mapping[int, View], offset: int) -> int:
    return -offset if -offset in window else min((other for other in window if other), key=lambda o: abs(o - offset))
