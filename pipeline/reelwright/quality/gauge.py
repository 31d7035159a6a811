"""The last stage: it changes nothing, and notes how each picture was and is."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from reelwright.compiled import f32, kernel, on_host, twin
from reelwright.motion.warp import size_of, stretch, warp
from reelwright.quality.readings import block_means, likeness, steadiness
from reelwright.quality.schemas import GAUGED, LIKENESS, SLICE_ROWS, SLICES, both_sides
from reelwright.stages.picture import Link, Picture, luma_of, to_units
from reelwright.stages.stage import ShotFacts, Stage, over_windows

# Pixels on the short side of the miniature that is measured: whatever the frame's size, the cost is the same.
MINIATURE_SIDE = 64
# Each pixel of the miniature is the mean of this many samples squared, which tames grain and aliasing.
SAMPLES_PER_SIDE = 3

_SLICE_NOTES = (f"{name}_{row}" for name in SLICES for row in range(SLICE_ROWS))
_NOTES = (*both_sides(*GAUGED), *_SLICE_NOTES, "repaired_fraction", *LIKENESS)


@dataclass(frozen=True)
class _Seen:
    picture: Picture
    miniature: Tensor
    """(2, h, w): luma before and after, in units."""
    likeness: Tensor
    """The values of `LIKENESS`."""

    @classmethod
    def of(cls, picture: Picture) -> Self:
        side = min(picture.size)
        samples = min(max(side // MINIATURE_SIDE, 1), SAMPLES_PER_SIDE)
        stride = max(side // (MINIATURE_SIDE * samples), 1)
        lumas = torch.stack([_sparse_luma(each, stride) for each in (picture.original(), picture)])
        return cls(picture, block_means(lumas, samples), likeness(lumas))


class Gauge(Stage):
    """Notes brightness, contrast, flicker, OFE1, roughness and a time-slice column, each before and after.

    Also how like the two are.
    """

    reach = 1

    def run(self, pictures: Iterator[Picture], shot: ShotFacts, wanted: range) -> Iterator[Picture]:
        return over_windows(_noted, map(_Seen.of, pictures), shot, wanted, self.reach)


def _noted(window: Mapping[int, _Seen]) -> Picture:
    picture, current = window[0].picture, window[0].miniature
    links = {-1: picture.to_previous, 1: picture.to_next}
    neighbours = [(window[offset].miniature, link) for offset, link in links.items() if offset in window]
    near, aligned, visible = zip(*(_align(*each) for each in neighbours or [(current, None)]), strict=True)
    slices = functional.adaptive_avg_pool1d(current.mean(2), SLICE_ROWS).flatten()
    share = current.new_zeros(1) if picture.repaired is None else _share_set(picture.repaired)
    values = torch.cat([steadiness(current, near, aligned, visible), slices, share, window[0].likeness])
    return picture.with_notes(**_as_notes(values, window))


@twin(lambda mask: np.full(1, np.count_nonzero(mask) / mask.size, f32))
def _share_set(mask: Tensor) -> Tensor:
    return mask.count_nonzero()[None] / mask.numel()


def _align(neighbour: Tensor, link: Link | None) -> tuple[Tensor, Tensor, Tensor]:
    """The neighbour, the same moved onto the picture, and (1, h, w) where it can be seen."""
    if link is None:
        return neighbour, neighbour, torch.ones_like(neighbour[:1])
    (rows, columns), (height, width) = size_of(neighbour), size_of(link.flow)
    steps = rows, columns, height / rows, width / columns
    x, y = stretch(link.flow, *steps)
    aligned = warp(neighbour, torch.stack([x * (columns / width), y * (rows / height)]))
    return neighbour, aligned, stretch(link.visible, *steps)


def _sparse_luma(picture: Picture, stride: int) -> Tensor:
    format = picture.format
    return luma_of(lambda plane: to_units(_sparse(picture.planes[plane], stride), format, plane), format)


@kernel
def _sparse_loops(samples: np.ndarray, stride: int) -> np.ndarray:
    result = np.empty((-(-samples.shape[0] // stride), -(-samples.shape[1] // stride)), f32)
    for y in range(len(result)):
        line, row = samples[y * stride], result[y]
        for x in range(len(row)):
            row[x] = line[np.uint64(x * stride)]
    return result


@twin(_sparse_loops)
def _sparse(samples: Tensor, stride: int) -> Tensor:
    return samples[::stride, ::stride].float()


def _as_notes(values: Tensor, window: Mapping[int, _Seen]) -> dict[str, float | Tensor]:
    notes = dict(zip(_NOTES, values.tolist() if on_host(values) else values.unbind(), strict=True))
    if -1 not in window or window[0].picture.to_previous is None:
        del notes["ofe1_before"], notes["ofe1_after"]
    return notes
