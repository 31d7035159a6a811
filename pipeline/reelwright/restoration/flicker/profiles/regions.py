"""The blocks of section 4.1, and the uniform regions within them of section 4.2."""

import torch
from torch import Tensor

from reelwright.motion.warp import Size, box_blur, pixel_grid, size_of

REGIONS = 4
CLUSTERING_ROUNDS = 4
# A block's width counts as this difference in grey level, so that regions hold together.
COMPACTNESS = 0.1
# Totals are kept in whole numbers of this step. A GPU adds in any order, and fractions would round by it.
TOTAL_STEP = 2.0**-24


def block_of(size: Size, blocks: int, device: torch.device) -> Tensor:
    """(h × w): each pixel's block in a grid of `blocks` × `blocks`, counted along the rows."""
    x, y = pixel_grid(size, device).long()
    return (y * blocks // size[0] * blocks + x * blocks // size[1]).flatten()


def region_of(luma: Tensor, blocks: int) -> Tensor:
    """(T, h × w): each pixel's region within its block, by k-means on grey level and place. `luma` is (T, 1, h, w)."""
    size = size_of(luma)
    block = block_of(size, blocks, luma.device)
    place = pixel_grid(size, luma.device) * (COMPACTNESS * blocks / max(size))
    points = torch.cat([box_blur(luma, 1), place.expand(len(luma), -1, -1, -1)], 1).flatten(2)
    level = points[:, :1] - _means(points[:, :1], block, blocks**2)[..., block]
    spread = _means(level.abs(), block, blocks**2)[..., block]
    region = (level / (spread + 1e-6) + REGIONS / 2).clamp(0, REGIONS - 1).long()
    for _ in range(CLUSTERING_ROUNDS):
        centres = _means(points, block * REGIONS + region, blocks**2 * REGIONS).unflatten(2, (-1, REGIONS))
        region = (centres[:, :, block] - points[..., None]).square().sum(1, keepdim=True).argmin(3)
    return region[:, 0]


def totals(values: Tensor, group: Tensor, groups: int) -> Tensor:
    """(..., pixels) -> (..., groups): the sum over each group."""
    steps = (values / TOTAL_STEP).round().long()
    return steps.new_zeros(*steps.shape[:-1], groups).scatter_add_(-1, group.expand_as(steps), steps) * TOTAL_STEP


def _means(points: Tensor, group: Tensor, groups: int) -> Tensor:
    sums = totals(torch.cat([points, torch.ones_like(points[:, :1])], dim=1), group, groups)
    return sums[:, :-1] / sums[:, -1:].clamp(min=1)
