"""Joins the pixels that look dirty into marks, and describes each by what it looks like."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from reelwright.motion.warp import Size, pixel_grid
from reelwright.restoration.dirt.tiles import MARGIN, TILE, Tiles
from reelwright.tensor_cache import tensor_cache

# A picture has room for one mark in this many judged pixels, within these bounds. Any fainter ones are left.
PIXELS_PER_MARK, FEWEST_MARKS, MOST_MARKS = 1200, 128, 512
# Each round joins tiles that touch, and then follows the joins twice. A mark that needs more is judged in parts.
JOINING_ROUNDS = 5
# Values are rounded to these parts of one before they are summed, so that a sum is exact in any order.
PARTS = 2048
# In units. A pixel begins to show at the first difference from the neighbours, and does in full from the second.
FAINT, SHOWING = 0.06, 0.12


@dataclass(frozen=True)
class Marks:
    """M for each of T pictures, the strongest first. Lengths are in judged pixels."""

    of_tiles: Tensor
    """(T, K): the mark that each tile belongs to, or M."""
    area: Tensor
    """(T, M): 0 for padding."""
    centres: Tensor
    """(T, M, 2)"""
    contrast: Tensor
    """(T, M) in units: positive for a bright mark."""
    shape: Tensor
    """(T, M, 2): from zero for a round mark to a unit vector, at twice its angle, for a line."""
    spread: Tensor
    """(T, M): the root mean square distance from the centre."""
    boldness: Tensor
    """(T, M) in units: the mean size of its difference from the neighbours."""
    relief: Tensor
    """(T, M) in units: the mean slope of what the neighbours show there."""
    showing: Tensor
    """(T, M): the area of it that the eye would see."""
    forced: Tensor
    """(T, M): 1 where a reviewer has asked for a fill."""
    looks: Tensor
    """(T, M, n): more clues for the census."""


def room_for_marks(judged: Size) -> int:
    return min(max(judged[0] * judged[1] // PIXELS_PER_MARK, FEWEST_MARKS), MOST_MARKS)


def find_marks(tiles: Tiles, cover: Tensor, aligned: Tensor, odds: Tensor, by_tile: Tensor, room: int) -> Marks:
    """`cover` and `odds` are (T, K, TILE, TILE). `by_tile` (T, K, n) are maxima: clues, and then `forced`."""
    roots, (sums, peaks) = _joined(tiles, cover > 0), _tile_sums(tiles, cover, aligned, odds)
    peaks = torch.cat([peaks, by_tile], 2).where(sums[..., :1] > 0, -torch.inf)
    spare = max(room - roots.shape[1], 0)
    sums = functional.pad(
        torch.zeros_like(sums).scatter_add_(1, roots[..., None].expand_as(sums), sums), (0, 0, 0, spare)
    )
    peaks = functional.pad(peaks.scatter_reduce(1, roots[..., None].expand_as(peaks), peaks, "amax"), (0, 0, 0, spare))
    strength = (sums[..., 1] + sums[..., 0].sign()).masked_fill_((peaks[..., -1] > 0) & (sums[..., 0] > 0), torch.inf)
    order = strength.sort(dim=1, descending=True, stable=True).indices
    ranks = torch.empty_like(order).scatter_(
        1, order, torch.arange(order.shape[1], device=order.device).expand_as(order)
    )
    sums, peaks = (table.gather(1, order[:, :room, None].expand(-1, -1, table.shape[2])) for table in (sums, peaks))
    return _described(ranks.gather(1, roots).clamp_(max=room), sums, peaks)


def _joined(tiles: Tiles, mask: Tensor) -> Tensor:
    """(T, K): for each tile the first of those that its pixels touch, directly or through others."""
    count, (rows, columns) = mask.shape[1], tiles.grid
    # Up, left, right and down. A gap of one pixel is bridged, as on a faint hair.
    touching = (
        torch.stack([mask[:, :, :2], mask.mT[:, :, :2], mask.mT[:, :, -2:], mask[:, :, -2:]], 2).flatten(3).any(3)
    )
    own = torch.arange(count, device=mask.device).expand(len(mask), -1)
    column, row = tiles.places.unbind(1)
    place = (row + 1) * (columns + 2) + column + 1
    slots = own.new_full((len(mask), (rows + 2) * (columns + 2)), count).scatter_(1, place, own)
    beside = slots.gather(1, (place[..., None] + _steps(columns + 2, mask.device)).flatten(1)).view(-1, count, 4)
    joined = touching & functional.pad(touching.flip(2), (0, 0, 0, 1)).gather(1, beside)
    beside, roots = beside.where(joined, own[..., None]).flatten(1), own.contiguous()
    for _ in range(JOINING_ROUNDS):
        least = roots.gather(1, beside).view(-1, count, 4).amin(2)
        roots = roots.scatter_reduce(1, roots, least, "amin")
        for _ in range(2):
            roots = roots.gather(1, roots)
    return roots


@tensor_cache(16)
def _steps(line: int, device: torch.device) -> Tensor:
    return torch.tensor([-line, -1, 1, line], device=device)


def _tile_sums(tiles: Tiles, cover: Tensor, aligned: Tensor, odds: Tensor) -> tuple[Tensor, Tensor]:
    """(T, K, n) each: sums over the covered pixels, in the order that `_described` reads, and maxima."""
    inner, shifted = slice(MARGIN, -MARGIN), (slice(MARGIN - 1, -MARGIN - 1), slice(MARGIN + 1, 1 - MARGIN))
    core = aligned[..., inner, inner]
    own, before, after = core[:, :1], core[:, 1::2], core[:, 2::2]
    difference = own - before[:, :1].lerp(after[:, :1], 0.5)
    plain, three = difference.abs(), aligned[:, :3]
    slopes = (three[..., inner, shifted[1]] - three[..., inner, shifted[0]]).abs_()
    slopes += (three[..., shifted[1], inner] - three[..., shifted[0], inner]).abs_()
    apart = torch.minimum((own - before).abs_(), (own - after).abs_())
    shows, likely = (plain - FAINT).div_(SHOWING - FAINT).clamp_(0, 1), odds[:, None].clamp(-8, 8) / 8
    values = [shows, plain, difference, own, own * own, likely, (before - after).abs_(), apart, slopes]
    weighted = torch.cat([torch.ones_like(own), *values], 1).clamp_(-4, 4).mul_((cover * PARTS)[:, None]).round_()
    left_out = (plain * PARTS).clamp_(max=4 * PARTS).mul_((1 - cover)[:, None]).round_()
    weight = weighted[:, :1]
    moments = weight * _powers(cover.device)
    sums = torch.cat(
        [each.sum((3, 4)) for each in (weighted, left_out * (weight.amax((3, 4), keepdim=True) > 0), moments)], 1
    ).double()
    # From the tile's corner to the picture's.
    corner, area, (first, second) = tiles.places * TILE, sums[:, :1], sums[:, -5:].split([2, 3], 1)
    moved = first + corner * area
    second[:, ::2] += corner * (first + moved)
    second[:, 1] += corner[:, 0] * moved[:, 1] + corner[:, 1] * first[:, 0]
    first.copy_(moved)
    peaks = torch.cat([odds[:, None], plain], 1).where(weight > 0, -torch.inf).amax((3, 4))
    return sums.mT, peaks.mT


@tensor_cache(4)
def _powers(device: torch.device) -> Tensor:
    x, y = pixel_grid((TILE, TILE), device)
    return torch.stack([x, y, x * x, x * y, y * y])[:, None]


def _described(of_tiles: Tensor, sums: Tensor, peaks: Tensor) -> Marks:
    means, area = sums[..., 1:] / sums[..., :1].clamp(min=1), (sums[..., 0] / PARTS).float()
    (x, y, xx, xy, yy), means = means[..., -5:].unbind(2), means[..., :-5].float()
    xx, xy, yy = (xx - x * x).float(), (xy - x * y).float(), (yy - y * y).float()
    spread = (xx + yy).add_(0.5)
    shape = torch.stack([xx - yy, 2 * xy], 2).div_(spread[..., None])
    shows, plain, contrast, tone, squares, odds, others = means.tensor_split([1, 2, 3, 4, 5, 6], 2)
    mottle = (squares - tone * tone).clamp_(min=0).sqrt_()
    peaks = peaks.nan_to_num(0, 0, 0)
    sizes = torch.cat([plain, contrast.abs(), mottle, others, peaks[..., 1:-1].clamp(min=0)], 2).add_(0.004).log_()
    outline = torch.stack([area + 0.25, spread], 2).log_()
    looks = [
        sizes,
        outline,
        tone,
        contrast.sign(),
        odds,
        peaks[..., :1].clamp(-8, 16) / 8,
        shape.norm(dim=2, keepdim=True),
    ]
    centres, relief = torch.stack([x, y], 2).float(), (others[..., 5] + others[..., 6]) / 2
    described = (
        centres,
        contrast[..., 0],
        shape,
        spread.sqrt(),
        plain[..., 0],
        relief,
        shows[..., 0] * area,
        peaks[..., -1],
    )
    return Marks(of_tiles, area, *described, torch.cat(looks, 2))
