"""The squares of each picture that are worked on at full size. All else is passed over."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from reelwright.kernels import on_host
from reelwright.motion.warp import Size, pair, pixel_grid, size_of
from reelwright.stages.units import movable
from reelwright.tensor_cache import tensor_cache

TILE, MARGIN = 8, 2
"""Judged pixels each way that the judge decides on together, and those around them that it reads."""
CELL = 4
"""Judged pixels each way under one value of the judge's overview."""
# Lists of tiles are padded to a multiple of this, so that few kernels are ever prepared, and so that none ends in
# part of a CPU's vector, which rounds another way.
MULTIPLE = 16


@dataclass(frozen=True)
class Tiles:
    """K tiles for each of T pictures, in reading order. A picture that has fewer is padded."""

    grid: Size
    numbers: Tensor
    """(T, K): each tile's place in the flattened grid. Those of the padding are of tiles that were not chosen."""
    valid: Tensor
    """(T, K) bool"""

    @classmethod
    def of(cls, *choices: Tensor) -> list[Self | None]:
        """The tiles that are set in each of the masks (T, rows, columns). This is the one wait for the device."""
        flat = torch.stack(choices).flatten(2)
        counts = flat.sum(2).amax(1).tolist()
        grid = size_of(choices[0])
        return [cls._listed(grid, chosen, count) if count else None for chosen, count in zip(flat, counts, strict=True)]

    @classmethod
    def _listed(cls, grid: Size, chosen: Tensor, count: int) -> Self:
        valid, numbers = chosen.view(torch.uint8).sort(dim=1, descending=True, stable=True)
        kept = slice(-(-count // MULTIPLE) * MULTIPLE)
        return cls(grid, numbers[:, kept].contiguous(), valid[:, kept].bool())

    def part(self, pictures: slice) -> Self:
        return type(self)(self.grid, self.numbers[pictures], self.valid[pictures])

    @cached_property
    def places(self) -> Tensor:
        """(T, 2, K): column and row."""
        return torch.stack([self.numbers % self.grid[1], self.numbers // self.grid[1]], 1)

    def positions(self, side: Size, margin: int = 0) -> Tensor:
        """(T, 2, K, rows, columns): the x and y of each pixel, in an image whose tiles have this size."""
        within = pixel_grid((side[0] + 2 * margin, side[1] + 2 * margin), self.numbers.device)[:, None]
        corners = self.places[..., None] * pair(side[1], side[0], within.device) - margin
        return corners[..., None] + within

    def cut(self, image: Tensor, side: Size, margin: int = 0) -> Tensor:
        """(T, C, K, rows, columns) from `image` (T, C, H, W) of any type, with the edges repeated."""
        (height, width), (x, y) = size_of(image), self._lines(side, margin)
        flat = (y.clamp_(0, height - 1) * width + x.clamp_(0, width - 1))[:, None]
        found = movable(image).flatten(2).gather(2, flat.flatten(2).expand(-1, image.shape[1], -1))
        return found.unflatten(2, flat.shape[2:]).view(image.dtype)

    def under(self, cells: Tensor) -> Tensor:
        """Values on the cells (T, C, h, w), enlarged to the judged pixels of each tile and its margin."""
        around = self.cut(cells, (TILE // CELL,) * 2, 1)
        if not on_host(around):
            return enlarged(around.flatten(1, 2), CELL, CELL - MARGIN).unflatten(1, around.shape[1:3])
        # In blocks of one shape, since a product may round by its shape, and K depends on the batch's other pictures.
        blocks = around.reshape(-1, math.gcd(around.shape[2], MULTIPLE), len(_enlarger()))
        return blocks.bmm(_enlarger().expand(len(blocks), -1, -1)).view(*around.shape[:3], TILE + 2 * MARGIN, -1)

    def inside(self, side: Size, size: Size) -> Tensor:
        """(T, K, rows, columns) bool: the pixels of the valid tiles that an image of `size` has."""
        x, y = self._lines(side, 0)
        return ((y < size[0]) & self.valid[..., None, None]) & (x < size[1])

    def put(self, image: Tensor, values: Tensor, where: Tensor) -> Tensor:
        """A copy of `image` (T, H, W) with the `values` (T, K, rows, columns) in it, `where` this is set."""
        (count, height, width), (x, y) = image.shape, self._lines(size_of(values), 0)
        y += torch.arange(0, count * height, height, device=y.device)[:, None, None, None]
        # What is not to be put goes to a spare place at the end, since leaving it out would mean a wait.
        result = functional.pad(movable(image).flatten(), (0, 1))
        result.scatter_(0, (y * width + x).where(where, image.numel()).flatten(), movable(values).flatten())
        return result[:-1].view(image.dtype).view(image.shape)

    def paste(self, values: Tensor) -> Tensor:
        """(T, 1, H, W): the `values` (T, K, side, side) in their places, and zero elsewhere."""
        (height, width), (x, y) = (count * values.shape[2] for count in self.grid), self._lines(size_of(values), 0)
        image = values.new_zeros(len(values), height * width)
        return image.scatter_(1, x.add(y, alpha=width).flatten(1), values.flatten(1)).view(-1, 1, height, width)

    def _lines(self, side: Size, margin: int) -> tuple[Tensor, Tensor]:
        """The x (T, K, 1, columns) and the y (T, K, rows, 1) of the pixels."""
        (column, row), (x, y) = self.places[..., None, None].unbind(1), _within(side, margin, self.numbers.device)
        return x.add(column, alpha=side[1]), y.add(row, alpha=side[0])


@tensor_cache(32)
def _within(side: Size, margin: int, device: torch.device) -> tuple[Tensor, Tensor]:
    y, x = (torch.arange(-margin, length + margin, device=device) for length in side)
    return x, y[:, None]


def enlarged(tiles: Tensor, factor: int, trim: int) -> Tensor:
    """Many small pictures (N, K, h, w), bilinearly, and then without `trim` pixels at each edge."""
    # In any other layout CUDA has a thread for each pixel of one picture, and goes through the pictures in turn.
    tiles = tiles.contiguous(memory_format=torch.channels_last)
    return functional.interpolate(tiles, scale_factor=factor, mode="bilinear")[..., trim:-trim, trim:-trim]


@tensor_cache(1)
def _enlarger() -> Tensor:
    """That of `Tiles.under` as a matrix, which a CPU applies far sooner to many small pictures."""
    side = TILE // CELL + 2
    return enlarged(torch.eye(side * side).view(1, -1, side, side), CELL, CELL - MARGIN)[0].flatten(1)


def tile_maxima(image: Tensor, side: int) -> Tensor:
    """(T, rows, columns) from `image` (T, 1, H, W), whose tiles have this side."""
    if image.dtype == torch.bool:  # eight pixels at a time, since a CPU is slow over single bytes
        return image.view(torch.int64)[:, 0].unflatten(2, (-1, side // 8)).unflatten(1, (-1, side)).amax((2, 4))
    return image[:, 0].unflatten(1, (-1, side)).amax(2).unflatten(2, (-1, side)).amax(3)


def where_set(mask: Tensor, work: Callable[..., Tensor], *values: Tensor) -> Tensor:
    """(T, C, K, rows, columns): `work` on the pixels (T, C, n) of `values`, of use only where `mask` is set.

    A GPU works on all of them, which is quicker than asking which.
    """
    flat = [value.flatten(2) for value in values]
    if not on_host(mask):
        return work(*flat).unflatten(2, mask.shape[1:])
    lists = [np.flatnonzero(own) for own in mask.flatten(1).numpy()]
    places = np.zeros((len(mask), 1, (max(map(len, lists)) // MULTIPLE + 1) * MULTIPLE), np.int64)  # never empty
    for (row,), own in zip(places, lists, strict=True):
        row[: len(own)] = own
    chosen = torch.from_numpy(places)
    found = work(*(value.gather(2, chosen.expand(-1, value.shape[1], -1)) for value in flat))
    result = found.new_zeros(*found.shape[:2], flat[0].shape[2])
    return result.scatter_(2, chosen.expand_as(found), found).unflatten(2, mask.shape[1:])
