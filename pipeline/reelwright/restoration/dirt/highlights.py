"""Highlights that flicker pushed into white. Taking the flicker out leaves them flat and grey."""

from functools import reduce
from operator import or_

import numpy as np
import torch
from torch import Tensor

from reelwright.compiled import kernel, twin
from reelwright.motion.warp import sample
from reelwright.restoration.dirt.alignment import middle_pair
from reelwright.restoration.dirt.evidence import Evidence, candidates
from reelwright.restoration.dirt.pixels import in_batches, positions_of, seen_at, with_pixels
from reelwright.stages.picture import Picture, to_units

# In units. From the first to the second, a sample of the source is ever more likely to have been brighter still.
# With a sharp limit, coding noise would come out as speckle.
SHOULDER, CLIPPED = 0.92, 1.0


def with_highlights(evidence: Evidence) -> Picture:
    """The picture with those lifted to what its neighbours show, but never above the source."""
    picture = evidence.centre.picture
    format, planes = picture.format, range(3 if picture.format.family == "rgb" else 1)
    if format.floating or all(picture.planes[plane] is picture.source[plane] for plane in planes):
        return picture
    zero, span = format.levels(0)
    each = (_dimmed(picture.source[plane], picture.planes[plane], int(zero + SHOULDER * span)) for plane in planes)
    dimmed = reduce(or_, each)
    if len(pixels := candidates(dimmed)):
        batches = (positions_of(batch, picture.size, (0, 0)) for batch in in_batches(pixels))
        values = torch.cat([_lifted(evidence, planes, positions) for positions in batches], 1)
        for plane in planes:
            picture = with_pixels(picture, plane, dimmed, pixels, values[plane])
    return picture


@kernel
def _dimmed_loops(source: np.ndarray, samples: np.ndarray, bright: int) -> np.ndarray:
    result = np.empty(source.shape, np.bool_)
    before, after, dimmed, least = source.ravel(), samples.ravel(), result.ravel(), source.dtype.type(bright)
    for at in range(len(dimmed)):
        dimmed[at] = (before[at] >= least) & (after[at] < before[at])
    return result


@twin(_dimmed_loops)
def _dimmed(source: Tensor, samples: Tensor, bright: int) -> Tensor:
    before = source.int()  # not every device compares uint16
    return (before >= bright) & (samples.int() < before)


def _lifted(evidence: Evidence, planes: range, positions: Tensor) -> Tensor:
    """(planes, n). Each picture shows the least that the light can have been, so the brightest is nearest to it."""
    picture, seen = evidence.centre.picture, seen_at(evidence, planes, positions).transpose(0, 1)
    # The second brightest, because a white speck in one neighbour must not be copied.
    shown = middle_pair(seen[1:])[1]
    codes = torch.cat([sample(picture.source[plane][None], positions)[0] for plane in planes])
    source = to_units(codes, picture.format, 0)
    lost = (torch.minimum(shown, source) - seen[0]).clamp_(min=0)
    return seen[0] + lost * ((source - SHOULDER) / (CLIPPED - SHOULDER)).clamp_(0, 1)
