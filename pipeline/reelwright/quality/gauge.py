"""The last stage: it changes nothing, and notes how each picture was and is."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional

from reelwright.compiled import on_host
from reelwright.motion.warp import resize, resize_flow, size_of, warp
from reelwright.picture import Link, Picture
from reelwright.quality.measures.fidelity import HIGHEST_PSNR
from reelwright.quality.schemas import GAUGED, LIKENESS, SLICE_ROWS, SLICES, both_sides
from reelwright.stage import ShotFacts, Stage, over_windows

# Pixels on the short side of the miniature that is measured: whatever the frame's size, the cost is the same.
MINIATURE_SIDE = 64
# Each pixel of the miniature is the mean of this many samples squared, which tames grain and aliasing.
SAMPLES_PER_SIDE = 3
# Flicker is measured in this many regions a side, because it is often uneven.
REGIONS_PER_SIDE = 4

# SSIM is taken over squares of this many samples a side.
SSIM_SIDE = 8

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
        return cls(picture, _shrink(lumas, samples), _likeness(lumas))


class Gauge(Stage):
    """Notes brightness, contrast, flicker, OFE1, roughness and a time-slice column, each before and after.

    Also how like the two are.
    """

    reach = 1

    def run(self, pictures: Iterator[Picture], shot: ShotFacts, wanted: range) -> Iterator[Picture]:
        return over_windows(_noted, map(_Seen.of, pictures), shot, wanted, self.reach)


def _noted(window: Mapping[int, _Seen]) -> Picture:
    return window[0].picture.with_notes(**_as_notes(_measure(window), window))


def _sparse_luma(picture: Picture, stride: int) -> Tensor:
    return replace(picture, planes=tuple(plane[::stride, ::stride] for plane in picture.planes)).luma()


def _shrink(images: Tensor, factor: int) -> Tensor:
    height, width = (length // factor for length in size_of(images))
    return resize(images[:, : height * factor, : width * factor], (height, width))


def _likeness(lumas: Tensor) -> Tensor:
    """PSNR, and the SSIM of Wang et al., of the second picture against the first."""
    change = (lumas[0] - lumas[1]).square_()[None]
    psnr = change.mean().log10().mul_(-10).clamp_(max=HIGHEST_PSNR)
    side = min(SSIM_SIDE, *size_of(lumas))
    before, after = _shrink(lumas, side)
    squares, changes = _shrink(lumas.square(), side).sum(0), _shrink(change, side)[0]
    brightness, shift = before.square() + after.square(), (before - after).square_()
    ssim = (1 - shift / (brightness + 0.01**2)) * (1 - (changes - shift) / (squares - brightness + 0.03**2))
    return torch.stack([psnr, ssim.mean()])


def _measure(window: Mapping[int, _Seen]) -> Tensor:
    """The values of `_NOTES`, in that order."""
    picture, current = window[0].picture, window[0].miniature
    links = {-1: picture.to_previous, 1: picture.to_next}
    neighbours = [(window[offset].miniature, link) for offset, link in links.items() if offset in window]
    neighbours = neighbours or [(current, None)]
    aligned = [_align(*neighbour) for neighbour in neighbours]
    brightness = current.mean((1, 2))
    repaired = current.new_zeros(()) if picture.repaired is None else picture.repaired.count_nonzero()
    return torch.cat(
        [
            brightness,
            (current - brightness[:, None, None]).square_().mean((1, 2)).sqrt_(),
            _flicker(current, aligned),
            _ofe1(current, *aligned[0]),
            _high_pass(current, [miniature for miniature, _ in neighbours]).square_().mean((1, 2)),
            functional.adaptive_avg_pool1d(current.mean(2), SLICE_ROWS).flatten(),
            repaired[None] / picture.planes[0].numel(),
            window[0].likeness,
        ]
    )


def _as_notes(values: Tensor, window: Mapping[int, _Seen]) -> dict[str, float | Tensor]:
    notes = dict(zip(_NOTES, values.tolist() if on_host(values) else values.unbind(), strict=True))
    if -1 not in window or window[0].picture.to_previous is None:
        del notes["ofe1_before"], notes["ofe1_after"]
    return notes


def _align(neighbour: Tensor, link: Link | None) -> tuple[Tensor, Tensor]:
    """The neighbour moved onto the picture, and (1, h, w) where it can be seen."""
    if link is None:
        return neighbour, torch.ones_like(neighbour[:1])
    size = size_of(neighbour)
    return warp(neighbour, resize_flow(link.flow, size)), resize(link.visible, size)


def _high_pass(current: Tensor, neighbours: list[Tensor]) -> Tensor:
    """The departure from the neighbours' mean, which a fade has none of, scaled to keep the size of random flicker."""
    if len(neighbours) == 1:
        return (current - neighbours[0]).mul_(2**-0.5)
    return current.sub(neighbours[0] + neighbours[1], alpha=0.5).mul_(1.5**-0.5)


def _flicker(current: Tensor, aligned: list[tuple[Tensor, Tensor]]) -> Tensor:
    """The mean size of a region's brightness jump, each region weighted by how much of it could be followed."""
    visible = aligned[0][1] * aligned[-1][1]
    jumps = _high_pass(current, [neighbour for neighbour, _ in aligned]).mul_(visible)
    regions = functional.adaptive_avg_pool2d(torch.cat([jumps, visible]), REGIONS_PER_SIDE).abs_().mean((1, 2))
    return regions[:2] / regions[2].clamp_min(1e-6)


def _ofe1(current: Tensor, previous: Tensor, visible: Tensor) -> Tensor:
    """One term of OFE1 (Fulari et al., section 4.3): the mean squared error left after alignment."""
    return (current - previous).square_().mul_(visible).mean((1, 2)) / visible.mean().clamp_min(1e-6)
