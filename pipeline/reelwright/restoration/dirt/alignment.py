"""Laying four neighbours over a picture at half size, and what that shows of their brightness and their flow."""

import torch
from torch import Tensor
from torch.nn import functional

from reelwright.motion.warp import box_blur, dilate, ranked, resize, size_of, warp
from reelwright.restoration.flicker.trust import trust_below

# In units. Differences up to about this are leftover flicker when they are wide, and are taken out before judging.
LEFTOVER = 0.03
LEFTOVER_RADIUS = 8
# In cells. The flow, which was estimated small, is refined over this far around each cell.
REFINING_RADIUS = 3
# In units. A larger difference is dirt or occlusion, and does not pull on the flow.
MISALIGNMENT = 0.05
# In squared units for each pixel. Holds the flow still where there is no texture to refine it by.
FLAT = 2e-5
# In judged pixels.
LONGEST_REFINEMENT = 3
PROBE_STEP = 8


def compare(half: Tensor, neighbours: Tensor, flows: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The refined `flows`, the `leftover`, the `differences` and the `coarse_differences` of `Evidence`."""
    aligned = warp(neighbours[:, :, None], resize(flows / 2, size_of(half)))[:, :, 0]
    differences = torch.sub(half, aligned, out=aligned)
    coarse = resize(differences, size_of(flows))
    trust = trust_below(coarse, LEFTOVER).square_()
    leftover = box_blur(coarse * trust, LEFTOVER_RADIUS).div_(box_blur(trust, LEFTOVER_RADIUS).add_(0.02))
    differences -= resize(leftover, size_of(half))
    return _refined(flows, half, differences), leftover, differences, coarse.sub_(leftover)


def spike(differences: Tensor) -> Tensor:
    """(T, 1, ...): how far the picture lies outside the range of its two nearest neighbours."""
    before, after = differences[:, :1], differences[:, 1:2]
    return before.clamp(after.clamp(max=0), after.clamp(min=0))


def usual_difference(differences: Tensor) -> Tensor:
    """(T, 1, 1, 1): the median size of the first of the `differences`, which is about the deviation of the grain."""
    return ranked(differences[:, 0, ::PROBE_STEP, ::PROBE_STEP].abs().flatten(1), 0.5)[:, None, None, None]


def middle_pair(four: Tensor) -> tuple[Tensor, Tensor]:
    """Each (T, 1, ...): the second and the third smallest of four images (T, 4, ...), pixel by pixel."""
    low, high = torch.minimum(four[:, :2], four[:, 2:]), torch.maximum(four[:, :2], four[:, 2:])
    one, other = torch.maximum(*low.split(1, 1)), torch.minimum(*high.split(1, 1))
    return torch.minimum(one, other), torch.maximum(one, other)


def _refined(flows: Tensor, half: Tensor, differences: Tensor) -> Tensor:
    """One robust step of Lucas and Kanade."""
    padded, gradient = (
        functional.pad(half, (1, 1, 1, 1), mode="replicate").div_(2),
        torch.empty_like(differences[:, :2]),
    )
    torch.sub(padded[..., 1:-1, 2:], padded[..., 1:-1, :-2], out=gradient[:, :1])
    torch.sub(padded[..., 2:, 1:-1], padded[..., :-2, 1:-1], out=gradient[:, 1:])
    weighted = gradient * trust_below(dilate(spike(differences).abs_(), 1), MISALIGNMENT / 2).square_()
    pull = differences.clamp(-2 * MISALIGNMENT, 2 * MISALIGNMENT)
    across, down = weighted.split(1, 1)
    first, yy, x, y = (
        box_blur(resize(one * other, size_of(flows)), REFINING_RADIUS)
        for one, other in ((across, gradient), (down, gradient[:, 1:]), (across, pull), (down, pull))
    )
    xx, xy, yy = first[:, :1].add_(FLAT), first[:, 1:].neg_(), yy.add_(FLAT)
    inverse = torch.stack([yy, xy, xx], 2).div_((xx * yy).addcmul_(xy, xy, value=-1).div_(2)[:, :, None])
    steps = (inverse[:, :, :2] * x[:, :, None]).addcmul_(inverse[:, :, 1:], y[:, :, None])
    return steps.clamp_(-LONGEST_REFINEMENT, LONGEST_REFINEMENT).add_(flows)
