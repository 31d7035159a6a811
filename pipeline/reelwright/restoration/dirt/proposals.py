"""Repairs that are worked out, and wait for the census to say which of them are made."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from reelwright.motion.warp import size_of
from reelwright.restoration.dirt.tiles import Tiles
from reelwright.stages.batch import Batch
from reelwright.stages.repairs import bounds


@dataclass(frozen=True)
class Proposals:
    indices: range
    tiles: Tiles
    marks: Tensor
    """(T, K): the mark that each tile belongs to."""
    fills: list[tuple[Tensor, Tensor]]
    """For each plane, (T, K, rows, columns): its mask and its new samples."""

    def part(self, indices: range) -> Self:
        own = slice(indices.start - self.indices.start, indices.stop - self.indices.start)
        fills = [(mask[own], samples[own]) for mask, samples in self.fills]
        return replace(self, indices=indices, tiles=self.tiles.part(own), marks=self.marks[own], fills=fills)

    def applied(self, batch: Batch, accepted: Tensor, spared: Tensor | None = None) -> tuple[Batch, Tensor]:
        """The batch with the `accepted` (T, M) marks filled, but not where it is `spared`; and their `bounds`."""
        tiles, side, room = self.tiles, size_of(self.fills[0][0]), accepted.shape[1]
        allowed = tiles.inside(side, batch.size)
        allowed &= torch.nn.functional.pad(accepted, (0, 1)).gather(1, self.marks)[..., None, None]
        if spared is not None:
            allowed &= ~tiles.cut(spared[:, None], side)[:, 0]
        repaired = allowed & self.fills[0][0]
        for plane, (mask, samples) in enumerate(self.fills):
            rows, columns = side[0] // mask.shape[2], side[1] // mask.shape[3]
            own = mask & allowed[..., ::rows, ::columns]
            if plane == 1 and size_of(mask) != side:  # a chroma sample also colours the pixels beside the mark
                wide = own[:, :, :, None, :, None].expand(-1, -1, -1, rows, -1, columns).reshape(allowed.shape)
                repaired |= wide & tiles.inside(side, batch.size)
            batch = batch.with_samples(plane, tiles.put(batch.planes[plane], samples, own))
        mask = tiles.put(repaired.new_zeros(len(batch), *batch.size), repaired, repaired)
        return batch.with_repairs(mask), bounds(tiles.positions(side), repaired, self.marks, room + 1)[:, :room]
