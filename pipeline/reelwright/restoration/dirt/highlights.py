"""Highlights that flicker pushed into white. Taking the flicker out leaves them flat and grey."""

import numpy as np
import torch
from torch import Tensor

from reelwright.compiled import twin
from reelwright.motion.warp import sample
from reelwright.picture import Picture, to_units
from reelwright.restoration.dirt.alignment import middle_pair
from reelwright.restoration.dirt.evidence import Evidence, candidates
from reelwright.restoration.dirt.pixels import in_batches, seen_at, with_pixels

# In units. From the first to the second, a sample of the source is ever more likely to have been brighter still.
# With a sharp limit, coding noise would come out as speckle.
SHOULDER, CLIPPED = 0.92, 1.0


def with_highlights(evidence: Evidence) -> Picture:
    """The picture with those lifted to what its neighbours show, but never above the source."""
    picture = evidence.centre.picture
    format = picture.format
    for plane in range(0 if format.floating else format.colour_planes):
        source, samples = picture.source[plane], picture.planes[plane]
        if samples is source or format.is_chroma(plane):
            continue
        zero, span = format.levels(plane)
        dimmed = _dimmed(source, samples, int(zero + SHOULDER * span))
        if len(pixels := candidates(dimmed)):
            values = torch.cat([_lifted(evidence, plane, batch) for batch in in_batches(pixels, samples.shape[1])])
            picture = with_pixels(picture, plane, dimmed, pixels, values)
    return picture


def _dimmed_loops(source: np.ndarray, samples: np.ndarray, bright: int) -> np.ndarray:
    return (source >= bright) & (samples < source)


@twin(_dimmed_loops)
def _dimmed(source: Tensor, samples: Tensor, bright: int) -> Tensor:
    before = source.int()  # not every device compares uint16
    return (before >= bright) & (samples.int() < before)


def _lifted(evidence: Evidence, plane: int, positions: Tensor) -> Tensor:
    """Each picture shows the least that the light can have been, so the brightest is nearest to it."""
    picture, seen = evidence.centre.picture, seen_at(evidence, [plane], positions)[0]
    # The second brightest, because a white speck in one neighbour must not be copied.
    shown = middle_pair(seen[1:])[1]
    source = to_units(sample(picture.source[plane][None], positions)[0, 0], picture.format, plane)
    lost = (torch.minimum(shown, source) - seen[0]).clamp_(min=0)
    return seen[0] + lost * ((source - SHOULDER) / (CLIPPED - SHOULDER)).clamp_(0, 1)
