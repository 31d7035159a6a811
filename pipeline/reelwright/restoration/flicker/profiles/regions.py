"""The blocks of section 4.1, and the uniform regions within them of section 4.2."""

import torch
from torch import Tensor

from reelwright.motion.warp import Size, box_blur, pixel_grid, size_of

REGIONS = 4
CLUSTERING_ROUNDS = 4
# A block's width counts as this difference in grey level, so that regions hold together.
COMPACTNESS = 0.1


def block_of(size: Size, blocks: int, device: torch.device) -> Tensor:
    """(h × w): each pixel's block in a grid of `blocks` × `blocks`, counted along the rows."""
    x, y = pixel_grid(size, device).long()
    return (y * blocks // size[0] * blocks + x * blocks // size[1]).flatten()


def region_of(luma: Tensor, blocks: int) -> Tensor:
    """(h × w): each pixel's region within its block, by k-means on grey level and place. `luma` is (1, h, w)."""
    size = size_of(luma)
    block = block_of(size, blocks, luma.device)
    place = pixel_grid(size, luma.device) * (COMPACTNESS * blocks / max(size))
    points = torch.cat([box_blur(luma, 1), place]).flatten(1).T
    level = points[:, 0] - _means(points[:, :1], block, blocks**2)[block, 0]
    spread = _means(level.abs()[:, None], block, blocks**2)[block, 0]
    region = (level / (spread + 1e-6) + REGIONS / 2).clamp(0, REGIONS - 1).long()
    for _ in range(CLUSTERING_ROUNDS):
        centres = _means(points, block * REGIONS + region, blocks**2 * REGIONS).view(-1, REGIONS, 3)
        region = (centres[block] - points[:, None]).square().sum(2).argmin(1)
    return region


def _means(points: Tensor, group: Tensor, groups: int) -> Tensor:
    counted = torch.cat([points, torch.ones_like(points[:, :1])], dim=1)
    sums = points.new_zeros(groups, counted.shape[1]).index_add_(0, group, counted)
    return sums[:, :-1] / sums[:, -1:].clamp(min=1)
