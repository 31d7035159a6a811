"""What becomes of each line in an adjacent picture, and how the scene beside it moves.

All lengths are in pixels at about SD size.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from reelwright.motion.warp import Size, box_blur, pair, sample, size_of
from reelwright.restoration.masked import mean_by
from reelwright.restoration.scratches.fitting import SOUND
from reelwright.restoration.scratches.line import SPREAD, along, exists, in_use, is_light
from reelwright.restoration.scratches.search import FLANK

FARTHEST_STEP = 2.2
SURROUNDINGS = 18
SAMPLED_ROWS = 64
# In the flow's pixels: a line sways the flow this far to each side.
DRAGGED = 8
# In units: the mismatch of two aligned rows that grain alone explains.
GRAIN = 0.01
# No row is trusted to better than this, so that one sharp thing passing by cannot decide.
ROW_ERROR = 0.2
# A step of the scene that is less certain than this is not used.
SCENE_ERROR = 0.15
# A line has gone if less than this share of it is where the scene went, and it stood out by this much in units.
GONE, PLAIN = 0.25, 0.03


class Sequel(NamedTuple):
    line: Tensor
    """Which line it is there, or -1. NaN beyond the shot's end."""
    own: Tensor
    scene: Tensor
    """How far the line and the scene beside it moved to the right. NaN where that is not known."""
    gone: Tensor
    """1 where the scene was followed, and the line is no longer in it."""


def ground_of(luma: Tensor, lines: Tensor) -> Tensor:
    """(N, h, w): the pictures blurred, with NaN on the lines."""
    _, height, width = luma.shape
    centres, strengths = along(lines, height)
    offsets = torch.arange(-SOUND - 1, SOUND + 2, device=luma.device)
    covers = (strengths[..., None] > 0) & (offsets.abs() < 2.5 * lines[..., SPREAD, None, None] + 1.5)
    # The first column, which is never used, takes the rest.
    columns = ((centres.round().long()[..., None] + offsets).clamp_(0, width - 1) * covers).transpose(1, 2)
    return box_blur(luma, 1).scatter(2, columns.flatten(2), torch.nan)


def follow(images: Tensor, lines: Tensor, other_images: Tensor, other_lines: Tensor, flow: Tensor) -> Tensor:
    """(N, K, 4): a `Sequel` for each line. Images (N, 2, h, w) are luma and ground, and `flow` is at any size."""
    (height, width), device = size_of(images), images.device
    step, places = max(height // SAMPLED_ROWS, 1), lines.shape[1]
    if not (count := in_use(exists(lines))):
        return lines.new_full((len(lines), places, 4), -1)
    lines = lines[:, :count]
    centres, strengths = along(lines, height, step)
    plain = strengths / (strengths.amax(2, keepdim=True) + 1e-6) + 1e-6
    offsets = torch.arange(-SURROUNDINGS, SURROUNDINGS + 1, device=device)
    x, y = centres[..., None] + offsets, torch.arange(0, height, step, device=device)[:, None].float()
    across, down = flow_at(flow, centres[..., None], y, (height, width))
    here, there = read_at(images[:, 1:], x, y)[:, 0], read_at(other_images[:, 1:], x + across, y + down)[:, 0]
    beside = (offsets.abs() > SOUND) & (x > 1) & (x < width - 2)
    rest, trust = _rest_of_step(here, there, beside)
    trust *= plain
    correction = mean_by(rest, trust)
    followed = trust.sum(2) > SCENE_ERROR**-2
    scene = (mean_by(across[..., 0], trust) + correction).where(followed, torch.nan)

    moves = mean_by(along(other_lines, height, step)[0][:, None] - centres[:, :, None], plain[:, :, None])
    alike = exists(other_lines)[:, None] & (is_light(other_lines)[:, None] == is_light(lines)[..., None])
    distance, nearest = moves.abs().where(alike, torch.inf).min(2)
    move, matched = moves.gather(2, nearest[..., None]), exists(lines) & (distance <= FARTHEST_STEP)
    x = x[..., SURROUNDINGS - FLANK - 2 : SURROUNDINGS + FLANK + 3]
    shift = move[..., None].where(matched[..., None, None], across + correction[..., None, None])
    weights = plain.where(matched[..., None], trust)[..., None]
    here = mean_by(read_at(images[:, :1], x, y)[:, 0], weights, 2)
    there = mean_by(read_at(other_images[:, :1], x + shift, y + down)[:, 0], weights, 2)
    # The fitted centres of a line in the scene are restless, since it is no Gaussian. Its pixels are not.
    own = (
        move[..., 0] + _rest_of_step(here, there, torch.arange(-FLANK - 2, FLANK + 3, device=device).abs() <= FLANK)[0]
    )
    ridge = _ridge(here, lines)
    gone = ~matched & followed & (ridge > PLAIN) & (_ridge(there, lines) < GONE * ridge)
    moved = (part.where(matched, torch.nan) for part in (own, scene))
    steps = torch.stack([nearest.where(matched, -1), *moved, gone], 2)
    return functional.pad(steps, (0, 0, 0, places - count), value=-1)


def read_at(images: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """(N, C, K, rows, n): the images at the columns `x` (N, K, rows, n), and at these rows."""
    return sample(images, torch.stack([x, y.expand_as(x)], 1).flatten(2, 3)).unflatten(2, x.shape[1:3])


def flow_at(flow: Tensor, centres: Tensor, y: Tensor, size: Size) -> tuple[Tensor, Tensor]:
    """One vector for each row of a line, from both sides of it: a scratch drags the flow on top of it along."""
    wide, high = flow.shape[3] / size[1], flow.shape[2] / size[0]
    sides = (centres + 0.5) * wide - 0.5 + pair(-DRAGGED, DRAGGED, flow.device).view(2)
    across, down = read_at(flow, sides, (y + 0.5) * high - 0.5).mean(4, keepdim=True).unbind(1)
    return across / wide, down / high


def _rest_of_step(here: Tensor, there: Tensor, usable: Tensor) -> tuple[Tensor, Tensor]:
    """Lucas-Kanade along each row of two roughly aligned strips: the shift that is left, and one over its variance."""
    both = here + there
    slope, difference = (both[..., 2:] - both[..., :-2]) / 4, (here - there)[..., 1:-1]
    usable = usable[..., 1:-1] & (slope + difference).isfinite()
    slope, difference = slope.where(usable, 0), difference.where(usable, 0)
    difference = (difference - mean_by(difference, usable)[..., None]) * usable
    energy = slope.square().sum(-1) + 1e-9
    rest = ((slope * difference).sum(-1) / energy).clamp_(-1.5, 1.5)
    misfit = (difference - rest[..., None] * slope).square_().mean(-1) + GRAIN**2
    return rest, 1 / (4 * misfit / energy + ROW_ERROR**2)


def _ridge(profiles: Tensor, lines: Tensor) -> Tensor:
    """How far a profile's middle, give or take two columns, stands out from its flanks."""
    ridges = profiles[..., FLANK:-FLANK] - (profiles[..., : -2 * FLANK] + profiles[..., 2 * FLANK :]) / 2
    return ridges.where(is_light(lines)[..., None], -ridges).amax(2)
