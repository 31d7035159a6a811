"""What the judges see: each picture against its four aligned neighbours.

A large frame is *judged* at a whole fraction of its size. Dense work is done at half of that, or on its cells.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional

from reelwright.motion.links import link_to
from reelwright.motion.warp import Size, as_grid, padded, pair, read, reduced_luma, resize, size_of, stretch
from reelwright.restoration.dirt.alignment import compare
from reelwright.restoration.dirt.tiles import CELL, MARGIN, TILE, Tiles
from reelwright.stages.batch import Batch
from reelwright.stages.stage import Window
from reelwright.stages.units import to_units
from reelwright.tensor_cache import tensor_cache

OFFSETS = (-1, 1, -2, 2)
PADDING = 32
"""Judged pictures are padded to a multiple of this, which is what the judge's coarsest level spans."""
JUDGED, HALF = "judged luma", "half of the judged luma"
"""Found: (T, 1, ...) in units, padded."""


def reduction(size: Size, most_pixels: int) -> int:
    return min(math.ceil(math.sqrt(size[0] * size[1] / most_pixels)), *size)


def with_views(batch: Batch, factor: int) -> Batch:
    rows, columns = (side // factor for side in batch.size)
    whole = replace(batch, planes=tuple(plane[:, : rows * factor, : columns * factor] for plane in batch.planes))
    height, width = (-(-side // (factor * PADDING)) * PADDING for side in batch.size)
    judged = reduced_luma(whole, (rows, columns))
    if (height, width) != (rows, columns):
        judged = padded(judged, height, width)
    return batch.with_found(**{JUDGED: judged, HALF: resize(judged, (height // 2, width // 2))})


@dataclass(frozen=True)
class Evidence:
    """Second axes run over `OFFSETS`. At a shot's ends the neighbour on the other side stands in."""

    window: Window
    factor: int
    slots: Tensor
    """(T, 4): which of the offsets each one really shows."""
    neighbours: Tensor
    """(T, 4, 2h, 2w): their `HALF`, not aligned."""
    motion: Tensor
    """(T, 4, 3, h, w) on the cells: the flow in judged pixels, and what to add to match the local brightness."""
    visible: Tensor
    """(T, 4, h, w) on the cells, and -1 for a stand-in."""
    differences: Tensor
    """(T, 4, 2h, 2w): the picture minus each aligned neighbour, at half size."""
    coarse_differences: Tensor
    """(T, 4, h, w): the same on the cells."""
    _spans: dict[range | str, Tensor] = field(default_factory=dict)

    @classmethod
    def gather(cls, window: Window, factor: int) -> Self:
        batch, half = window.batch, window.batch.found[HALF]
        ahead = window.shot.length - batch.indices.stop
        slots, others, missing = _stand_ins(min(batch.indices.start, 2), len(batch), min(ahead, 2), batch.device)
        links = torch.stack([link_to(window, offset).packed for offset in OFFSETS], 1)
        if min(batch.indices.start, ahead) < 2:
            links = _from_slots(links, slots)
        (height, width), (rows, columns) = (side / factor for side in batch.size), size_of(links)
        cells = half.shape[2] // 2, half.shape[3] // 2, rows * CELL / height, columns * CELL / width
        flows, visible = stretch(links, *cells).split(2, 2)
        neighbours = picked(window.span(HALF, 2, 2), others)[:, :, 0]
        flows, leftover, fine, coarse = compare(
            half, neighbours, flows * pair(width / columns, height / rows, half.device)
        )
        motion = torch.cat([flows, leftover[:, :, None]], 2)
        return cls(window, factor, slots, neighbours, motion, visible[:, :, 0].masked_fill(missing, -1), fine, coarse)

    @property
    def batch(self) -> Batch:
        return self.window.batch

    @property
    def half(self) -> Tensor:
        return self.batch.found[HALF]

    def span(self, what: range | str) -> Tensor:
        """(2 + T + 2, C, h, w) as floats, which can be sampled: planes of one size, or what was found under a name."""
        if what not in self._spans:
            self._spans[what] = self.window.span(what, 2, 2) if isinstance(what, str) else self._floats(what)
        return self._spans[what]

    def _floats(self, planes: range) -> Tensor:
        batch = self.batch
        result = torch.empty(len(batch) + 4, len(planes), *size_of(batch.planes[planes[0]]), device=batch.device)
        for place, plane in enumerate(planes):
            result[:, place] = self.window.span(lambda own, plane=plane: own.planes[plane], 2, 2)  # type: ignore[misc]
        return result

    def aligned(self, tiles: Tiles) -> Tensor:
        """(T, 5, K, ...): the judged luma of the picture and of its aligned neighbours, in tiles with their margins."""
        positions, motion = tiles.positions((TILE, TILE), MARGIN), tiles.under(self.motion.flatten(1, 2))
        flows, leftover = motion.flatten(2)[:, :, None].unflatten(1, (-1, 3)).split(2, 2)
        seen = self._read(JUDGED, positions.flatten(2), flows, (1, 1))
        seen[:, 1:].add_(leftover[:, :, 0])
        return seen.view(len(seen), -1, *positions.shape[2:])

    def seen_at(self, planes: range, positions: Tensor, neighbours: int = len(OFFSETS)) -> Tensor:
        """(T, 1 + neighbours, planes, n) in units: the same for planes of one size, at their own pixels."""
        format = self.batch.format
        rows, columns = format.chroma_step if format.is_chroma(planes[0]) else (1, 1)
        scale, (height, width) = (self.factor / rows, self.factor / columns), size_of(self.motion)
        cells = as_grid(positions[:, :, None], (height * CELL * scale[0], width * CELL * scale[1]))
        flows, leftover = read(self.motion[:, :neighbours].flatten(1, 2), cells).unflatten(1, (-1, 3)).split(2, 2)
        if self.factor == 1 and planes == range(1) and format.family != "rgb":
            seen = self._read(JUDGED, positions, flows, scale)
        else:
            codes = self._read(planes, positions, flows, scale).unbind(2)
            seen = torch.stack([to_units(own, format, plane) for own, plane in zip(codes, planes, strict=True)], 2)
        if not format.is_chroma(planes[0]):
            seen[:, 1:, : 3 if format.family == "rgb" else 1].add_(leftover[:, :, 0])
        return seen

    def _read(self, what: range | str, positions: Tensor, flows: Tensor, scale: tuple[float, float]) -> Tensor:
        """(T, 1 + neighbours, C, n), from a span that has `scale` pixels to a judged one."""
        span, own = self.span(what), self.batch.indices
        size = height, width = size_of(span)
        grid, step = (
            as_grid(positions[:, :, None], size),
            pair(2 * scale[1] / width, 2 * scale[0] / height, span.device),
        )
        grids = grid.movedim(1, 3), *torch.addcmul(grid[:, None], flows, step).movedim(2, 4).unbind(1)
        found = [
            functional.grid_sample(span.narrow(0, 2 + offset, len(own)), places, "bilinear", "border", False)
            for offset, places in zip((0, *OFFSETS), grids, strict=False)
        ]
        seen = torch.stack(found, 1).flatten(3)
        if own.start < 2 or own.stop > self.window.shot.length - 2:
            seen[:, 1:] = _from_slots(seen[:, 1:], self.slots[:, : len(grids) - 1])
        return seen


def picked(images: Tensor, places: Tensor) -> Tensor:
    """The image at each of the `places`, in their shape."""
    return images.index_select(0, places.flatten()).unflatten(0, places.shape)


def _from_slots(values: Tensor, slots: Tensor) -> Tensor:
    places = torch.arange(0, slots.numel(), slots.shape[1], device=slots.device)[:, None] + slots
    return picked(values.flatten(0, 1), places)


@tensor_cache(256)
def _stand_ins(before: int, count: int, after: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """For a batch with this many pictures around it: the `slots`, their places in a span of two each way, and which."""

    def shown(picture: int, offset: int) -> int:
        choices = offset, -offset, offset // abs(offset), -offset // abs(offset)
        return next(choice for choice in choices if -before <= picture + choice < count + after)

    offsets = torch.tensor([[shown(picture, offset) for offset in OFFSETS] for picture in range(count)], device=device)
    slots = (offsets > 0) + 2 * (offsets.abs() - 1)
    missing = slots != torch.arange(len(OFFSETS), device=device)
    return slots, offsets + 2 + torch.arange(count, device=device)[:, None], missing[..., None, None]
