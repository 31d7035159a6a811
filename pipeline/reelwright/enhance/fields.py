"""Which field of a woven picture comes first, and the evidence for the lines that it lacks."""

import math
import statistics
from collections.abc import Mapping, Sequence
from typing import Literal

import torch
import torch.nn.functional as F
from torch import Tensor

from reelwright.enhance.alignment import Aligner
from reelwright.enhance.evidence import CONTRAST, LEAST_TOLERANCE, Evidence
from reelwright.enhance.filters import detail, pad_edges, sample, smooth
from reelwright.enhance.reweighting import accuracy

FieldOrder = Literal["progressive", "top_first", "bottom_first"]

# One order must comb this many times more than the other before the pictures overrule the tag.
CLEAR_ORDER = 1.1
# Hard compression leaves too few teeth to tell by, and a slighter lean. That counts if the tag has no other order, and
# if it is this many standard errors over at least this many pairs of pictures. Progressive video leans by 3% at most.
STEADY_ORDER, STEADY_ERRORS, STEADY_PAIRS = 1.035, 3.0, 4
# Pictures are progressive if their own fields comb less than this share of what fields of adjacent pictures do.
CLEAR_PROGRESSIVE = 0.7
# A picture needs two lines in each field.
LEAST_HEIGHT = 4


def combing(earlier: Tensor, later: Tensor) -> tuple[float, float, float]:
    """How badly fields weave: each picture's own, earlier bottom with later top, and earlier top with later bottom."""
    earlier, later = (plane[: len(plane) // 2 * 2] for plane in (earlier, later))
    own = (_comb(earlier, earlier) + _comb(later, later)) / 2
    return own, _comb(later, earlier), _comb(earlier, later)


def _comb(top: Tensor, bottom: Tensor) -> float:
    top, bottom = top[0::2], bottom[1::2]
    teeth = (2 * bottom[:-1] - top[:-1] - top[1:]).square() + (2 * top[1:] - bottom[:-1] - bottom[1:]).square()
    # Row by row, so that the number of threads cannot change the sum.
    return math.fsum(teeth.sum(1).tolist())


def detect_order(pairs: Sequence[tuple[float, float, float]], tagged: FieldOrder) -> FieldOrder:
    """From the `combing` of adjacent pictures. The tag decides only where too little moves to tell.

    With the top field first, a picture's top field is one field period from the bottom field before it, and its
    bottom field three from the top field before it.
    """
    lean = _steady_lean(pairs)
    leaning: FieldOrder = "top_first" if lean > 0 else "bottom_first"
    if lean and tagged in ("progressive", leaning):
        return leaning
    own, top_first, bottom_first = (math.fsum(pair[kind] for pair in pairs) for kind in range(3))
    if own < CLEAR_PROGRESSIVE * min(top_first, bottom_first):
        return "progressive"
    if bottom_first > CLEAR_ORDER * top_first:
        return "top_first"
    if top_first > CLEAR_ORDER * bottom_first:
        return "bottom_first"
    return tagged


def _steady_lean(pairs: Sequence[tuple[float, float, float]]) -> float:
    """The mean log of how much better the pairs weave with the top field first, or 0 if that may be chance."""
    leans = [math.log(bottom / top) for _, top, bottom in pairs if min(top, bottom) > 0]
    if len(leans) < STEADY_PAIRS:
        return 0
    mean, error = statistics.fmean(leans), statistics.stdev(leans) / math.sqrt(len(leans))
    return mean if abs(mean) > max(math.log(STEADY_ORDER), STEADY_ERRORS * error) else 0


def top_first(plane: Tensor, order: FieldOrder) -> Tensor:
    """The plane with an even height, turned so that the first field is on top."""
    if len(plane) % 2:
        plane = torch.cat([plane, plane[max(len(plane) - 2, 0)][None]])
    return plane.flip(0) if order == "bottom_first" else plane


def as_stored(plane: Tensor, order: FieldOrder, height: int) -> Tensor:
    """Undoes `top_first`."""
    return (plane.flip(0) if order == "bottom_first" else plane)[:height]


def weave(top: Tensor, bottom: Tensor) -> Tensor:
    return torch.stack([top, bottom], 1).flatten(0, 1)


def lines_below(field: Tensor) -> Tensor:
    """Cubic interpolation half a field line down."""
    rows = pad_edges(field, 0, 0, 1, 2)
    return (9 * (rows[1:-2] + rows[2:-1]) - rows[:-3] - rows[3:]) / 16


def split_fields(planes: Mapping[int, Tensor]) -> dict[int, Tensor]:
    """The fields within two periods of picture 0's top field, each filled to full height, by their time."""
    fields = {}
    for offset, plane in planes.items():
        top, bottom = plane[0::2], plane[1::2]
        fields[2 * offset] = weave(top, lines_below(top))
        if offset < 1:
            fields[2 * offset + 1] = weave(lines_below(bottom.flip(0)).flip(0), bottom)
    return fields


def align_fields(fields: Mapping[int, Tensor]) -> Aligner:
    aligner = Aligner(reduction=2, centre=0)
    for time, field in fields.items():
        aligner.add(time, field)
    return aligner


def field_evidence(fields: Mapping[int, Tensor], aligner: Aligner) -> Evidence:
    """The bottom lines at the time of the top field: from the fields before and after, where motion is followed."""
    reference = fields[0]
    kept, guess = reference[0::2], reference[1::2]
    fine = detail(kept)
    tolerance = 0.1 * smooth(fine.square(), 2) + LEAST_TOLERANCE
    clues, phases = [fine], []
    change, total = torch.zeros_like(kept), torch.full_like(kept, 0.2)
    for way in (-1, 1):
        near, far = (time if time in fields else -time if -time in fields else 1 for time in (way, 2 * way))
        flows = [aligner.flow(0, time, reference.shape) for time in (near, far)]
        adjacent = sample(fields[near][None], flows[0])[0] - reference
        second = sample(fields[far][None], flows[1])[0] - reference
        # 1 where a missing line falls on a line that the other field really has.
        phase = torch.cos(flows[0][1, 1::2] * (math.pi / 2)).square()
        weight = accuracy(second[0::2], tolerance) * phase
        change, total = change + weight * adjacent[1::2], total + weight
        still = fields[near][1::2] - guess, fields[far][0::2] - kept
        clues += [adjacent[0::2], adjacent[1::2], second[0::2], second[1::2], *still]
        phases += [phase, weight]
    change /= total
    # Large mismatches all mean the same, and would drown the small ones.
    scaled = F.hardtanh(torch.stack([*clues, change]) * (2 / CONTRAST), -8, 8)
    return Evidence(guess + change, torch.cat([scaled, torch.stack(phases)]))
