"""Highlights that flicker pushed into white. Taking the flicker out leaves them flat and grey."""

from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from reelwright.kernels import host_form
from reelwright.pixels import PixelFormat
from reelwright.restoration.dirt.alignment import middle_pair
from reelwright.restoration.dirt.evidence import Evidence
from reelwright.restoration.dirt.tiles import CELL, TILE, Tiles, tile_maxima, where_set
from reelwright.stages.batch import Batch
from reelwright.stages.repairs import bounds
from reelwright.stages.units import from_units, movable, to_units

# In units. From the first to the second, a sample of the source is ever more likely to have been brighter still.
# With a sharp limit, coding noise would come out as speckle.
SHOULDER, CLIPPED = 0.92, 1.0


def dimmed(evidence: Evidence, spared: Tensor | None) -> tuple[Tensor, Tensor] | None:
    """The pixels (T, H, W) that were near white and are darker now, and their tiles (T, rows, columns)."""
    batch, planes = evidence.batch, _lit_planes(evidence.batch)
    if batch.format.floating or all(batch.planes[plane] is batch.source[plane] for plane in planes):
        return None
    zero, span = batch.format.levels(0)
    mask = None
    for plane in planes:
        before, after = (_comparable(planes[plane], batch.format) for planes in (batch.source, batch.planes))
        own = _darkened(before, after, int(zero + SHOULDER * span))
        mask = own if mask is None else mask.logical_or_(own)
    assert mask is not None
    mask = mask if spared is None else mask & ~spared
    (height, width), scale = batch.size, CELL * evidence.factor
    padding = 0, evidence.visible.shape[3] * scale - width, 0, evidence.visible.shape[2] * scale - height
    return mask, tile_maxima(functional.pad(mask[:, None], padding), TILE * evidence.factor) > 0


@host_form(lambda before, after, level: (before >= level) & (after < before))
def _darkened(before: Tensor, after: Tensor, level: int) -> Tensor:
    return (before >= level).logical_and_(after < before)


def _lit_planes(batch: Batch) -> range:
    return range(3 if batch.format.family == "rgb" else 1)


def _comparable(samples: Tensor, format: PixelFormat) -> Tensor:
    """Not every device compares uint16."""
    return samples.int() if format.bits == 16 else movable(samples)


def with_highlights(evidence: Evidence, mask: Tensor, tiles: Tiles) -> tuple[Batch, Tensor]:
    """The batch with the `mask` lifted to what the neighbours show, but never above the source; and its records."""
    batch, planes, side = evidence.batch, _lit_planes(evidence.batch), (TILE * evidence.factor,) * 2
    own = tiles.cut(mask[:, None], side)[:, 0] & tiles.inside(side, batch.size)
    source, present = (
        torch.cat([tiles.cut(samples[plane][:, None], side) for plane in planes], 1)
        for samples in (batch.source, batch.planes)
    )
    positions = tiles.positions(side)
    lifted = where_set(own, partial(_lifted, evidence), positions, *(movable(each) for each in (source, present)))
    changed = (lifted != movable(present)).any(1) & own
    for plane in planes:
        batch = batch.with_samples(plane, tiles.put(batch.planes[plane], lifted[:, plane], changed))
    return batch, bounds(positions, changed, torch.zeros_like(tiles.numbers), 1)


def _lifted(evidence: Evidence, positions: Tensor, source: Tensor, present: Tensor) -> Tensor:
    """(T, planes, n). Each picture shows the least that the light can have been, so the brightest is nearest to it."""
    batch = evidence.batch
    before, now = (to_units(samples.view(batch.planes[0].dtype), batch.format, 0) for samples in (source, present))
    # The second brightest, because a white speck in one neighbour must not be copied.
    shown = middle_pair(evidence.seen_at(_lit_planes(batch), positions)[:, 1:])[1][:, 0]
    lost = (
        torch.minimum(shown, before)
        .sub_(now)
        .clamp_(min=0)
        .mul_(before.sub_(SHOULDER).div_(CLIPPED - SHOULDER).clamp_(0, 1))
    )
    return movable(from_units(now + lost, batch.format, 0)).where(lost > 0, present)
