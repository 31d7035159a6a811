"""Small, fast things that flow cannot follow, such as a ball.

In any one picture they look just like dirt. What gives them away is that the same mark is found in two more pictures,
at equal steps along a line. Dirt is hardly ever so lucky.
"""

import torch
from torch import Tensor
from torch.nn import functional

from reelwright.motion.warp import box_blur, dilate, size_of
from reelwright.restoration.dirt.evidence import OFFSETS

# In cells: half the side of a mark's template, the longest step searched, and how far the next may differ from it.
TEMPLATE_RADIUS, LONGEST_STEP, SWERVE = 2, 14, 1
# A mark is the same one where the squared difference is under this share of its own energy.
SAME = 0.25
# The strongest marks are followed: one for this many cells.
CELLS_PER_MARK = 600
# In cells: how far around a traveller's centre nothing is repaired.
SHELTER = 3
# How often that shelter then spreads two cells further along the mark, for long things such as poles.
SPREADS = 12


def travellers(oddities: Tensor, dirty: Tensor) -> Tensor:
    """(1, h, w) on the cells: 1 on the marks in `dirty`, of the same shape, that travel."""
    # Softened, so that a step of half a cell still matches.
    own, *others = ((oddities + 2 * box_blur(oddities, 1)) / 3).split(1)
    by_offset = dict(zip(OFFSETS, others, strict=True))
    strength = box_blur((own.abs() * dirty), 1)
    peaks = (strength * (strength >= dilate(strength, 2))).flatten().topk(max(1, own.numel() // CELLS_PER_MARK))
    centres = torch.stack([peaks.indices // own.shape[2], peaks.indices % own.shape[2]])
    template, inside = (_around(image, centres, TEMPLATE_RADIUS) for image in (own, torch.ones_like(own)))

    def best_match(offset: int, step: Tensor, radius: int) -> tuple[Tensor, Tensor]:
        costs = _costs(template, inside, _around(by_offset[offset], centres + step, radius + TEMPLATE_RADIUS))
        cost, place = costs.flatten(1).min(1)
        return cost, torch.stack([place // (2 * radius + 1), place % (2 * radius + 1)]) - radius

    found = torch.zeros_like(peaks.values, dtype=torch.bool)
    for side in (-1, 1):
        cost, step = best_match(side, torch.zeros_like(centres), LONGEST_STEP)
        third = torch.minimum(best_match(-side, -step, SWERVE)[0], best_match(2 * side, 2 * step, SWERVE)[0])
        found |= torch.maximum(cost, third) < SAME
    marked = torch.zeros_like(own).flatten().index_put_((peaks.indices,), (found & (peaks.values > 0)).float())
    sheltered, marks = dilate(marked.view_as(own), SHELTER), dirty.sign()
    for _ in range(SPREADS):
        sheltered = torch.maximum(sheltered, dilate(sheltered, 2) * marks)
    return sheltered


def _around(image: Tensor, centres: Tensor, radius: int) -> Tensor:
    """(marks, side, side): `image` (1, h, w) around each row and column of `centres`, and zero outside it."""
    height, width = size_of(image)
    within = torch.arange(1 - radius, radius + 2, device=image.device)
    y, x = (centres[0, :, None] + within).clamp_(0, height + 1), (centres[1, :, None] + within).clamp_(0, width + 1)
    return functional.pad(image, (1, 1, 1, 1)).take((y * (width + 2))[:, :, None] + x[:, None, :])


def _costs(template: Tensor, inside: Tensor, area: Tensor) -> Tensor:
    """The squared difference between each template and every place in its area, over the template's energy."""
    energy = template.square().sum((1, 2), keepdim=True) + 1e-6
    kernels = torch.cat([-2 * template, inside])[:, None]
    areas = torch.cat([area, area * area])[None].contiguous(memory_format=torch.channels_last)
    sums = functional.conv2d(areas, kernels, groups=len(kernels))[0]
    return (sums[: len(template)] + sums[len(template) :]).div_(energy).add_(1)
