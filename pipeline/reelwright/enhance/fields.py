"""Which field of a woven picture comes first, and the draft for the lines that it lacks."""

import math
from collections.abc import Mapping

import torch
import torch.nn.functional as F
from torch import Tensor

from reelwright.enhance.alignment import Aligner, first_estimates, guide_luma
from reelwright.enhance.drafts import CONTRAST, LEAST_TOLERANCE, Draft
from reelwright.enhance.filters import detail, pad_edges, sample, smooth
from reelwright.enhance.reweighting import accuracy

# Field orders as numbers, which tensors can hold.
ORDERS = {"top_first": 1, "progressive": 0, "bottom_first": -1}
# One order must comb this many times more than the other before the pictures overrule the tag.
CLEAR_ORDER = 1.1
# Hard compression leaves too few teeth to tell by, and a slighter lean. That counts if the tag has no other order, and
# if it is this many standard errors over at least this many pairs of pictures. Progressive video leans by 3% at most.
STEADY_ORDER, STEADY_ERRORS, STEADY_PAIRS = 1.035, 3.0, 4
# Pictures are progressive if their own fields comb less than this share of what fields of adjacent pictures do.
CLEAR_PROGRESSIVE = 0.7
# A picture needs two lines in each field.
LEAST_HEIGHT = 4
# In field periods from the kept field: those that its missing lines are sought in.
TIMES = range(-2, 3)


def combing(earlier: Tensor, later: Tensor) -> Tensor:
    """How badly fields weave: each picture's own, earlier bottom with later top, and earlier top with later bottom."""
    earlier, later = (plane[: len(plane) // 2 * 2] for plane in (earlier, later))
    own = (_comb(earlier, earlier) + _comb(later, later)) / 2
    return torch.stack([own, _comb(later, earlier), _comb(earlier, later)])


def _comb(top: Tensor, bottom: Tensor) -> Tensor:
    top, bottom = top[0::2], bottom[1::2]
    teeth = (2 * bottom[:-1] - top[:-1] - top[1:]).square() + (2 * top[1:] - bottom[:-1] - bottom[1:]).square()
    # Row by row, so that the number of threads cannot change the sum.
    return teeth.sum(1).sum()


def detect_order(pairs: Tensor, tagged: int) -> Tensor:
    """One of `ORDERS`, from the `combing` (..., pairs, 3) of adjacent pictures. Pairs of zeros do not count.

    With the top field first, a picture's top field is one field period from the bottom field before it, and its
    bottom field three from the top field before it. The tag decides only where too little moves to tell.
    """
    own, top_first, bottom_first = pairs.sum(-2).unbind(-1)
    clear = (bottom_first > CLEAR_ORDER * top_first).long() - (top_first > CLEAR_ORDER * bottom_first).long()
    order = clear.where(clear != 0, tagged).where(own >= CLEAR_PROGRESSIVE * top_first.minimum(bottom_first), 0)
    lean = _steady_lean(pairs)
    return lean.where((lean != 0) & (lean != -tagged), order)


def _steady_lean(pairs: Tensor) -> Tensor:
    """The order that the pairs weave better in, or 0 if that may be chance."""
    _, top, bottom = pairs.unbind(-1)
    leans = (bottom / top).log().where(top.minimum(bottom) > 0, torch.nan)
    count, mean = leans.isfinite().sum(-1), leans.nanmean(-1)
    error = ((leans - mean[..., None]).square().nanmean(-1) / (count - 1)).sqrt()
    steady = (count >= STEADY_PAIRS) & (mean.abs() > (STEADY_ERRORS * error).clamp(min=math.log(STEADY_ORDER)))
    return mean.sign().where(steady, 0).long()


def top_first(plane: Tensor, order: Tensor) -> Tensor:
    """The plane with an even height, turned so that the first field is on top."""
    if len(plane) % 2:
        plane = torch.cat([plane, plane[max(len(plane) - 2, 0)][None]])
    return as_stored(plane, order, len(plane))


def as_stored(plane: Tensor, order: Tensor, height: int) -> Tensor:
    """Undoes `top_first`."""
    return torch.where(order < 0, plane.flip(0), plane)[:height]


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


def field_guides(fields: Mapping[int, Tensor]) -> Tensor:
    """(5, 1, h, w), for `TIMES`. The kept field stands in beyond the shot's ends."""
    return guide_luma(torch.stack([fields.get(time, fields[0]) for time in TIMES]), reduction=2)


def outward_steps(guides: Tensor) -> Tensor:
    """(N, 4, 2, h, w) from `field_guides` (N, 5, ...): between adjacent fields, each away from the kept one."""
    targets, sources = torch.cat([guides[:, 1:3], guides[:, 2:4]], 1), torch.cat([guides[:, :2], guides[:, 3:]], 1)
    return first_estimates(targets.flatten(0, 1), sources.flatten(0, 1)).unflatten(0, (-1, 4))


def align_fields(guides: Tensor, steps: Tensor) -> Aligner:
    """It knows only the flows from the kept field."""
    aligner = Aligner()
    for time, guide, step in zip(TIMES, guides, (*steps, steps[-1]), strict=True):
        aligner.add(time, guide, step, step)
    return aligner


def field_draft(fields: Mapping[int, Tensor], aligner: Aligner) -> Draft:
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
    return Draft(guess + change, torch.cat([scaled, torch.stack(phases)]))
