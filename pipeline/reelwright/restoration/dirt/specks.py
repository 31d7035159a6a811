"""Fine dust: what lies clear of all that both neighbours show near by, at full size and against the grain."""

import torch
from torch import Tensor

from reelwright.motion.warp import box_blur, dilate, ranked, resize, size_of, warp
from reelwright.restoration.dirt.alignment import spike, usual_difference
from reelwright.restoration.dirt.evidence import JUDGED, Evidence, picked
from reelwright.restoration.dirt.tiles import MARGIN, TILE, Tiles, tile_maxima
from reelwright.stages.units import luma_of

# A tile is looked at where a spike passes this, in units, plus this many times the mean difference around it.
NOTICED, NOTICED_OVER_GRAIN = 0.014, 2.2
GRAIN_RADIUS = 6
# It must also pass this many of the whole picture's median differences, which grain alone hardly ever does.
# At a shot's end it has to pass only one neighbour, and so needs more.
OVER_ALL_GRAIN, WITH_ONE_NEIGHBOUR = 4.7, 5.8
# Edges never align exactly, so both that and a speck's core also need these shares of the range of their ground.
NOTICED_OVER_RELIEF, CLEAR_OVER_RELIEF = 0.21, 0.1
# A single pixel is noticed from this height in units, plus these shares of the usual one near by and of that range.
PIN, PIN_OVER_GRAIN, PIN_OVER_RELIEF = 0.03, 2.2, 0.3
# A speck's core lies this far beyond the neighbours, in units, plus this many of the tile's median differences.
CLEAR, CLEAR_OVER_GRAIN = 0.014, 1.5
# Its rim is what touches the core, and differs the same way by this many.
RIM_OVER_GRAIN = 2.0


def speck_tiles(evidence: Evidence) -> Tensor:
    """(T, rows, columns) bool. They are sought at half size, where grain is weaker too, or else at the judged size."""
    own, differences, side = evidence.half, evidence.differences[:, :2], TILE // 2
    if evidence.factor > 1:
        own, side = evidence.batch.found[JUDGED], TILE
        places = torch.arange(1, len(own) + 1, device=own.device)[:, None] + 2 * evidence.slots[:, :2]
        near = picked(evidence.span(JUDGED), places)
        flows, leftover = resize(evidence.motion[:, :2], size_of(own)).split(2, 2)
        differences = own - warp(near, flows).add_(leftover)[:, :, 0]
    grain = box_blur(torch.minimum(*differences.abs().split(1, 1)), GRAIN_RADIUS)
    ground = own - differences[:, :1].lerp(differences[:, 1:], 0.5)
    relief = dilate(ground, 1).add_(dilate(-ground, 1))
    needed = grain.mul_(NOTICED_OVER_GRAIN).add_(relief, alpha=NOTICED_OVER_RELIEF).add_(NOTICED)
    over = torch.where(evidence.slots[:, :1] == evidence.slots[:, 1:2], WITH_ONE_NEIGHBOUR, OVER_ALL_GRAIN)
    spikes = spike(differences).abs_()
    excess = spikes - needed.clamp_(min=over[..., None, None] * usual_difference(differences))
    if evidence.factor == 1:
        excess.clamp_(min=_pinpoints(evidence.batch.found[JUDGED], own, spikes).sub_(relief, alpha=PIN_OVER_RELIEF))
    return tile_maxima(dilate(excess, 1), side) > 0


def _pinpoints(judged: Tensor, half: Tensor, spikes: Tensor) -> Tensor:
    """Positive for a speck of one pixel. Halving leaves a quarter of it, and the rest as variance among the four."""
    heights = resize(judged * judged, size_of(half)).addcmul_(half, half, value=-1).clamp_(min=0).mul_(16 / 3).sqrt_()
    needed = box_blur(heights, GRAIN_RADIUS).mul_(PIN_OVER_GRAIN).add_(PIN)
    return heights.clamp_(max=4 * spikes).sub_(needed)


def find_specks(evidence: Evidence, tiles: Tiles, aligned: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Their mask (T, K, side, side) at full size, and in units each tile's greatest clearance and its grain (T, K).

    `aligned` (T, 5, K, ...) are the tiles at the judged size, with their margins.
    """
    if evidence.factor > 1:
        format, positions = evidence.batch.format, tiles.positions((TILE * evidence.factor,) * 2, MARGIN)
        seen = evidence.seen_at(range(3 if format.family == "rgb" else 1), positions.flatten(2), neighbours=2)
        aligned = luma_of(lambda plane: seen[:, :, plane], format).unflatten(2, positions.shape[2:])
    # The second of each pair is the first upside down, which finds dark specks.
    own, before, after = torch.stack([aligned[:, :3], -aligned[:, :3]], 2).unbind(1)
    difference = own - before.lerp(after, 0.5)
    grain = ranked(difference[:, 0, :, ::2, ::2].abs().flatten(2), 0.5)
    envelope, level = _spread(torch.maximum(before, after)), grain[:, None, :, None, None]
    clearance = (own - envelope).sub_(envelope[:, :1] + envelope[:, 1:], alpha=CLEAR_OVER_RELIEF)
    cores = _spread((clearance - (CLEAR + CLEAR_OVER_GRAIN * level)).clamp_(min=0)) > 0
    inner = ..., slice(MARGIN, -MARGIN), slice(MARGIN, -MARGIN)
    mask = (cores[inner] & (difference[inner] > RIM_OVER_GRAIN * level)).any(1)
    return mask, clearance[inner].amax((1, 3, 4)), grain


def _spread(tiles: Tensor) -> Tensor:
    """A dilation of all tiles as one tall image. What seeps from one into the next stays in the margins."""
    return dilate(tiles.flatten(1, 3), 1).view(tiles.shape)
