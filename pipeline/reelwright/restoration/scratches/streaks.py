"""Streaks: thin, upright scratches that are short, and lie in one picture only. Most scratches on real film are such.

Streaks are tensors (..., 5), in pixels of the working size. One of no weight is padding.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from reelwright.motion.warp import Size, box_blur, resize, resize_flow, size_of, warp
from reelwright.restoration.scratches.line import cut_strips, picked
from reelwright.restoration.scratches.search import FLANK, ROWS_AVERAGED
from reelwright.restoration.scratches.steps import flow_at, read_at

MOST_STREAKS = 8
# In averaged rows. Anything shorter is dirt.
SHORTEST = 5
# In units, and as multiples of the mismatch around it: what a streak must reach somewhere, and what it fades out at.
FAINTEST, MISMATCHES = 0.008, 2.5
FADED = 0.3
# A mark that has this share of its depth beside the strip is a hair or a blotch, which the dirt stage takes whole.
STRAYING = 0.4
# In pixels and in units: a streak is smooth over this many rows each way, and what is rougher than grain is part of it.
SMOOTHED, GRAIN = 3, 0.015
# In pixels: how far a line of the scene may lie from where the flow puts it, and how far a streak may lean.
MISALIGNED, LEAN = 2, 1
# A line of the scene may be this many times as plain in one picture as in the next.
SHARPER = 1.7
# In pixels: half the strip that is mended. Sharpening gives a streak a rim.
HALF_WIDTH = 4
# In pixels: how far to each side the neighbours are searched for a mark of any slant. Averaging the rows leaves
# a slanted one this share of its depth.
BESIDE, SLANTED = 20, 0.25
# From picture to picture, a thing may cross these shares of the width and height, and keeps this share of its weight.
FARTHEST_ACROSS, FARTHEST_DOWN, ALIKE = 0.12, 0.3, 0.3
# The chance that a streak is part of the scene, where the pictures next to it have none, and what each of theirs adds.
RISK, RISK_OF_COMPANY = 0.01, 0.02


class Streak(NamedTuple):
    column: Tensor
    top: Tensor
    bottom: Tensor
    sign: Tensor
    """1 if it is light, and -1 if it is dark."""
    weight: Tensor
    """Its depth, summed over its rows."""


def find_streaks(three: Tensor, flows: Tensor, visible: Tensor) -> Tensor:
    """(N, MOST_STREAKS, 5) in the middle of three pictures (N, 3, rows, w), whose rows are averaged.

    `flows` (N, 2, 2, h, w) lead to the other two, and both can be followed where `visible` (N, 1, h, w) is 1.
    """
    (rows, width), device = size_of(three), three.device
    own, near = three[:, 1:2], warp(three[:, ::2, None], resize_flow(flows, (rows, width)))[:, :, 0]
    new = own - near
    # It stands out in the picture, and in what is new in it, and nothing like it lies close by in either neighbour.
    # They are asked unmoved too, since the flow of a thing that passes takes the ground beside it along.
    theirs, changes = _ridges(torch.cat([near, three[:, ::2]], 1)), _ridges(new)
    known = _widened(theirs.amax(1).clamp_(min=0), MISALIGNED)
    unlike = _ridges(own)[:, 0] - SHARPER * known
    fresh = changes.amin(1)
    depth = _widened(unlike.minimum(fresh) / (FAINTEST + MISMATCHES * _mismatch(new, near)), LEAN)
    lasting = (depth * resize(visible, (rows, width))).unfold(2, SHORTEST, 1).amin(4)
    best, middles = lasting.max(2)
    # Ties within a streak go to its deepest column.
    best = best + 0.01 * unlike.gather(2, middles[:, :, None] + SHORTEST // 2)[:, :, 0]
    peaks = best * (best >= _widened(best.amax(1, keepdim=True), HALF_WIDTH))
    scores, places = (part[:, :MOST_STREAKS] for part in peaks.flatten(1).sort(descending=True, stable=True))
    middle = middles.flatten(1).gather(1, places)[..., None] + SHORTEST // 2
    along, order = picked(depth.mT.flatten(1, 2), places), torch.arange(rows, device=device)
    ended = along < FADED
    top = torch.where(ended & (order < middle), order + 1, 0).amax(2)
    bottom = torch.where(ended & (order > middle), order, rows).amin(2)
    inside = (order >= top[..., None]) & (order < bottom[..., None])
    around = (order >= top[..., None] - 2) & (order < bottom[..., None] + 2)
    column, sign, fresh = places % width, 1 - 2 * (places // width), _widened(fresh, LEAN).mT.flatten(1, 2)
    left, depths, right = (picked(fresh, (places + shift) % (2 * width)) for shift in (-HALF_WIDTH, 0, HALF_WIDTH))
    # A stick that turns is upright in one picture only, and both neighbours have a mark of their own beside it.
    passing = theirs[:, :2].minimum(changes.flip(2)).flatten(1, 3)
    passing = functional.max_pool1d(passing, 2 * BESIDE + 1, 1, BESIDE).view(-1, 2, 2, rows, width)
    beside = (picked(passing.permute(0, 2, 4, 1, 3).flatten(1, 2), places) * around[:, :, None]).amax(3).amin(2)
    deepest = (depths * inside).amax(2)
    alone = ((left.maximum(right) * around).amax(2) < STRAYING * deepest) & (beside < SLANTED * deepest)
    weight = (depths * inside).sum(2) * ((scores > 1) & alone)
    clear = (column >= 2 * HALF_WIDTH) & (column < width - 2 * HALF_WIDTH)
    return torch.stack([column, top * ROWS_AVERAGED, bottom * ROWS_AVERAGED, sign, weight * clear], 2)


def _ridges(images: Tensor) -> Tensor:
    """(..., 2, rows, w): how much lighter, and how much darker, each pixel is than both its flanks."""
    padded = functional.pad(images, (FLANK, FLANK, 0, 0), mode="replicate")
    left, right = padded[..., : -2 * FLANK], padded[..., 2 * FLANK :]
    return torch.stack([images - left.maximum(right), left.minimum(right) - images], -3)


def _widened(values: Tensor, reach: int) -> Tensor:
    """The maximum over this many columns to each side."""
    padded, width = functional.pad(values, (reach, reach), value=-torch.inf), values.shape[-1]
    for shift in (*range(reach), *range(reach + 1, 2 * reach + 1)):
        values = values.maximum(padded[..., shift : shift + width])
    return values


def _mismatch(new: Tensor, near: Tensor) -> Tensor:
    """(N, 1, rows, w): how ill the neighbours fit each other under a pixel, or the picture beside it."""
    differences = torch.stack([near[:, 0] - near[:, 1], new.mean(1)], 1)
    under, own = box_blur((differences - box_blur(differences, 4)).abs_(), 2).split(1, 1)
    apart = HALF_WIDTH + 2
    padded = functional.pad(own, (apart, apart, 0, 0), mode="replicate")
    return under.maximum(padded[..., : -2 * apart]).maximum(padded[..., 2 * apart :])


def judge_streaks(three: Tensor, size: Size) -> tuple[Tensor, Tensor]:
    """Of the streaks (N, 3, K, 5) of three pictures: which of the middle one's are scratches, and the risk.

    Rain has too many. A thing that falls or flies past has its like near by in both neighbours.
    """
    own, near = Streak(*three[:, 1:2, :, None].unbind(4)), Streak(*three[:, ::2, None].unbind(4))
    close = (own.column - near.column).abs() < FARTHEST_ACROSS * size[1]
    close &= (own.top + own.bottom - near.top - near.bottom).abs() < 2 * FARTHEST_DOWN * size[0]
    travels = (close & (own.sign == near.sign) & (near.weight > ALIKE * own.weight)).any(3).all(1)
    company = (near.weight > 0).sum(3).amin(1)
    scratch = (own.weight[:, 0, :, 0] > 0) & ~travels & (company < MOST_STREAKS // 2)
    return scratch, (RISK + RISK_OF_COMPANY * company).expand_as(scratch)


def mended(three: Tensor, streaks: Tensor, flows: Tensor, working: Size) -> tuple[Tensor, Tensor, Tensor]:
    """Strips (N, K, H, n) along the streaks in the middle of three planes in units, as `lifted` gives them.

    What the picture has over its neighbours is smoothed down the strip and taken off, which leaves its own grain.
    """
    (height, width), device = size_of(three), three.device
    across, down = width / working[1], height / working[0]
    streak, reach = Streak(*streaks[..., None, None].unbind(2)), round(HALF_WIDTH * across) + 1
    rows, offsets = torch.arange(height, device=device)[:, None], torch.arange(-reach, reach + 1, device=device)
    centres = ((streak.column + 0.5) * across).floor().expand(-1, -1, height, 1)
    columns = (centres + offsets).long()

    def neighbour(side: int) -> Tensor:
        right, lower = flow_at(flows[:, side], centres, rows, (height, width))
        return read_at(three[:, 2 * side, None], columns + right, rows + lower)[:, 0]

    seen = cut_strips(three[:, 1], columns)
    new = seen - (neighbour(0) + neighbour(1)) / 2
    smoothed = max(round(SMOOTHED * down), 1)
    smooth = functional.avg_pool2d(new, (2 * smoothed + 1, 1), 1, (smoothed, 0), count_include_pad=False)
    ground = smooth[..., :1].lerp(smooth[..., -1:], (offsets + reach) / (2 * reach))
    new = new - ground - (new - smooth).clamp_(-GRAIN, GRAIN)
    spare = ROWS_AVERAGED * down
    changed = (rows >= streak.top * down - spare) & (rows < streak.bottom * down + spare) & (streak.weight > 0)
    return columns.clamp(0, width - 1), seen - new, changed & (offsets.abs() < reach)
