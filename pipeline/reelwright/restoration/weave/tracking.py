"""How the whole picture moves from one frame to the next, to a few hundredths of a pixel.

A move is four numbers, all in pixels of the guide: x, y, and the turn and the growth at the guide's `radius`.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from reelwright.kernels.patches import SIDE
from reelwright.motion.patch_flow import misfits
from reelwright.motion.warp import Size, box_blur, pair, pixel_grid, resize, size_of
from reelwright.restoration.masked import mean_by, ranked_among
from reelwright.tensor_cache import tensor_cache

# Points are tracked on about this many pixels whatever the frame size.
GUIDE_PIXELS = 120_000
GRID = (14, 18)
# A point's patch is four of the flow's.
PATCH = 2 * SIDE
LEVELS, STEPS = 4, 5
# In units. Keeps the logarithm from turning the noise of deep shadows into texture.
SHADOW_FLOOR = 0.1
# In guide pixels: flicker is smooth at this scale.
LOCAL_RADIUS = 10
# Log contrast at which the guide saturates, so that a speck cannot outweigh the texture around it.
GUIDE_CONTRAST = 0.5
# A patch's mean squared slope in its plainest direction, below which it cannot be tracked.
LEAST_TEXTURE = 1.6e-5
# Mismatch of a tracked patch, as a share of its contrast. Above this it is only grain, or dirt, or was covered up.
WORST_MATCH = 0.8
FEWEST_POINTS = 12
# In guide pixels: a fit closes in on the points that agree with it until they are this near.
CLOSEST_AGREEMENT = 0.08
# In guide pixels. Where the best points disagree by more, there is no one move of the whole picture.
WORST_AGREEMENT = 1.0


def guide_size(size: Size) -> Size:
    factor = max(round(math.sqrt(size[0] * size[1] / GUIDE_PIXELS)), 1)
    return max(size[0] // factor, 1), max(size[1] // factor, 1)


def radius(size: Size) -> float:
    return math.hypot(*size) / 4


def make_guide(luma: Tensor) -> Tensor:
    """Pictures (N, 1, h, w) with their flicker divided out."""
    logarithm = (luma.lerp(box_blur(luma, 1), 0.7).clamp_(min=0) + SHADOW_FLOOR).log_()
    return (logarithm - box_blur(logarithm, LOCAL_RADIUS)).clamp_(-GUIDE_CONTRAST, GUIDE_CONTRAST)


def track(own: Tensor, others: Tensor) -> Tensor:
    """(N, M, 2, points): how far each point of `own` (N, 1, h, w) moves to each of `others` (N, M, h, w).

    Lucas-Kanade from coarse to fine. A point that is lost gets NaN.
    """
    levels = [torch.cat([own, others], 1)]
    while len(levels) < LEVELS and min(size_of(levels[-1])) >= 2 * PATCH:
        height, width = size_of(levels[-1])
        levels.append(resize(box_blur(levels[-1], 1), (height // 2, width // 2)))
    moves = own.new_zeros(*others.shape[:2], 2, math.prod(GRID))
    for level in reversed(levels):
        moves, found = _refined(level, 2 * moves)
    return moves.where(found[:, :, None], torch.nan)


def _refined(level: Tensor, moves: Tensor) -> tuple[Tensor, Tensor]:
    """Better moves, and which of them can be trusted."""
    (height, width), device = size_of(level), level.device
    padded = functional.pad(level, (SIDE, SIDE + 1, SIDE, SIDE + 1), mode="replicate")
    corners, pixels = _patches((height, width), device)
    flat, line = padded[:, 0].flatten(1), padded.shape[3]
    own, left, right, above, below = (flat.roll(step, 1)[:, pixels] for step in (0, 1, -1, line, -line))
    across, down = (right - left) / 2, (below - above) / 2
    xx, xy, yy, contrast = (
        _by_point(torch.linalg.vecdot(one, other))[:, None]
        for one, other in ((across, across), (across, down), (down, down), (own, own))
    )
    texture = (xx + yy) / 2 - torch.hypot((xx - yy) / 2, xy)
    xx, yy = xx + LEAST_TEXTURE * PATCH, yy + LEAST_TEXTURE * PATCH
    inverse = torch.stack([yy, -xy, xx], 2) / (xx * yy - xy * xy)[:, :, None]
    last = pair(width + SIDE - 1, height + SIDE - 1, device)[..., 0]
    # One below the other, as a narrow image.
    patches = torch.stack([own, across, down], 1).view(len(own), 3, -1, SIDE).repeat_interleave(moves.shape[1], 0)
    others = padded[:, 1:].flatten(0, 1)
    for _ in range(STEPS):
        laid = (moves.repeat(1, 1, 1, 4) + corners).clamp_(min=0).minimum(last).flatten(0, 1)[:, None, ..., None]
        sums = misfits(patches, SIDE, others, laid, 2 * GUIDE_CONTRAST)[..., 0]
        sums = _by_point(sums).view(*moves.shape[:2], 3, -1)
        moves = moves - inverse[:, :, :2] * sums[:, :, 1:2] - inverse[:, :, 1:] * sums[:, :, 2:]
    return moves, (texture > LEAST_TEXTURE * PATCH**2) & (sums[:, :, 0] < WORST_MATCH**2 * contrast)


def _by_point(quarters: Tensor) -> Tensor:
    return quarters.unflatten(-1, (4, -1)).sum(-2)


@tensor_cache(16)
def _points(size: Size, device: torch.device) -> Tensor:
    """(2, points): the top left pixel of each patch."""
    steps = pair((size[1] - PATCH) / (GRID[1] - 1), (size[0] - PATCH) / (GRID[0] - 1), device)
    return (pixel_grid(GRID, device) * steps).round().flatten(1)


@tensor_cache(16)
def _patches(size: Size, device: torch.device) -> tuple[Tensor, Tensor]:
    """In the padded level: the corners (2, 4 points) of the patches' quarters, and their pixels (4 points, SIDE²)."""
    corners = (SIDE * pixel_grid((2, 2), device).view(2, 4, 1) + _points(size, device)[:, None]).flatten(1) + SIDE
    x, y = (corners[..., None] + pixel_grid((SIDE, SIDE), device).view(2, 1, -1)).long()
    return corners, y * (size[1] + 2 * SIDE + 1) + x


def common_move(moves: Tensor, size: Size) -> Tensor:
    """(..., 4): the move that the largest group of points (..., 2, points) agrees on, or NaN if there is none."""
    found, moves = moves[..., :1, :].isfinite(), moves.nan_to_num()
    middle = pair((size[1] - PATCH) / 2, (size[0] - PATCH) / 2, moves.device)[..., 0]
    outward = (_points(size, moves.device) - middle) / radius(size)
    # How the points move under a turn, and under a growth.
    effects = torch.stack([torch.stack([-outward[1], outward[0]]), outward])
    shift, turned = ranked_among(moves, found, 0.5), torch.zeros_like(moves)
    for share in (0.7, 0.6, 0.5, 0.5, 0.4, 0.4, 0.3, 0.3):
        misses = (moves - shift[..., None] - turned).norm(dim=-2, keepdim=True)
        agreement = ranked_among(misses, found, share).clamp_(min=CLOSEST_AGREEMENT)
        weights = found / (1 + (misses / (1.5 * agreement[..., None])) ** 2) ** 2
        centred = effects - mean_by(effects, weights[..., None, :])[..., None]
        spread = mean_by(centred.square().sum(-2), weights) + 1e-3
        turn = mean_by((centred * moves[..., None, :, :]).sum(-2), weights) / spread
        turned = (turn[..., None, None] * effects).sum(-3)
        shift = mean_by(moves - turned, weights)
    agreed = (found.sum(-1) >= FEWEST_POINTS) & (agreement < WORST_AGREEMENT)
    return torch.cat([shift, turn], -1).where(agreed, torch.nan)
