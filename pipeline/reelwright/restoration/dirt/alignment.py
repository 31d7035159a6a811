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
    differences = half - warp(neighbours[:, :, None], resize(flows / 2, size_of(half)))[:, :, 0]
    coarse = resize(differences, size_of(flows))
    trust = trust_below(coarse, LEFTOVER).square_()
    leftover = box_blur(coarse * trust, LEFTOVER_RADIUS).div_(box_blur(trust, LEFTOVER_RADIUS).add_(0.02))
    differences -= resize(leftover, size_of(half))
    return _refined(flows, half, differences), leftover, differences, coarse.sub_(leftover)


def spike(differences: Tensor) -> Tensor:
    """(T, 1, ...): how far the picture lies outside the range of its two nearest neighbours."""
    before, after = differences[:, :1], differences[:, 1:2]
    return torch.minimum(before, after).clamp_(min=0).add_(torch.maximum(before, after).clamp_(max=0))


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
    padded = functional.pad(half, (1, 1, 1, 1), mode="replicate")
    across, down = padded[..., 1:-1, 2:] - padded[..., 1:-1, :-2], padded[..., 2:, 1:-1] - padded[..., :-2, 1:-1]
    gradient = torch.cat([across, down], 1).div_(2)
    weighted = gradient * trust_below(dilate(spike(differences).abs_(), 1), MISALIGNMENT / 2).square_()
    pull = differences.clamp(-2 * MISALIGNMENT, 2 * MISALIGNMENT)
    products = (
        weighted[:, :1] * gradient,
        weighted[:, 1:] * gradient[:, 1:],
        weighted[:, :1] * pull,
        weighted[:, 1:] * pull,
    )
    sums = box_blur(torch.cat([resize(product, size_of(flows)) for product in products], 1), REFINING_RADIUS)
    xx, xy, yy, x, y = sums.split([1, 1, 1, 4, 4], 1)
    xx, yy = xx + FLAT, yy + FLAT
    steps = torch.stack([(yy * x).addcmul_(xy, y, value=-1), (xx * y).addcmul_(xy, x, value=-1)], 2)
    steps *= (2 / (xx * yy).addcmul_(xy, xy, value=-1))[:, :, None]
    return steps.clamp_(-LONGEST_REFINEMENT, LONGEST_REFINEMENT).add_(flows)
