"""The last stage: it changes nothing, and notes how each picture was and is."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from reelwright.compiled import on_host
from reelwright.motion.warp import resize, resize_flow, size_of, warp
from reelwright.picture import Link, Picture
from reelwright.quality.schemas import GAUGED, SLICE_ROWS, SLICES, both_sides
from reelwright.stage import ShotFacts, Stage, windows

# Pixels on the short side of the miniature that is measured: whatever the frame's size, the cost is the same.
MINIATURE_SIDE = 64
# Each pixel of the miniature is the mean of this many samples squared, which tames grain and aliasing.
SAMPLES_PER_SIDE = 3
# Flicker is measured in this many regions a side, because it is often uneven.
REGIONS_PER_SIDE = 4

_NOTES = (*both_sides(*GAUGED), *(f"{name}_{row}" for name in SLICES for row in range(SLICE_ROWS)), "repaired_fraction")


@dataclass(frozen=True)
class _Seen:
    picture: Picture
    miniature: Tensor
    """(2, h, w): luma before and after, in units."""


class Gauge(Stage):
    """Notes brightness, contrast, flicker, OFE1, roughness and a time-slice column, each before and after."""

    reach = 1

    def run(self, pictures: Iterator[Picture], shot: ShotFacts, wanted: range) -> Iterator[Picture]:
        seen = (_Seen(each, torch.stack([_miniature(each.original()), _miniature(each)])) for each in pictures)
        for _, window in windows(seen, shot, wanted, self.reach):
            yield window[0].picture.with_notes(**_as_notes(_measure(window), window))


def _miniature(picture: Picture) -> Tensor:
    side = min(picture.size)
    samples = min(max(side // MINIATURE_SIDE, 1), SAMPLES_PER_SIDE)
    stride = max(side // (MINIATURE_SIDE * samples), 1)
    sparse = replace(picture, planes=tuple(plane[::stride, ::stride] for plane in picture.planes))
    return _shrink(sparse.luma(), samples)


def _shrink(luma: Tensor, factor: int) -> Tensor:
    height, width = (length // factor for length in luma.shape)
    return resize(luma[None, : height * factor, : width * factor], (height, width))[0]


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
