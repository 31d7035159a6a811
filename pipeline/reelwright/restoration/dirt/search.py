"""Finds each picture's marks, works out their fills, and gathers the clues that the census weighs."""

import torch
from torch import Tensor
from torch.nn import functional

from reelwright.kernels import on_host
from reelwright.motion.warp import box_blur, dilate, size_of
from reelwright.restoration.dirt.clues import colours_of, with_clues
from reelwright.restoration.dirt.evidence import JUDGED, Evidence
from reelwright.restoration.dirt.fill import COVERED, fills, half_planes, surroundings
from reelwright.restoration.dirt.highlights import dimmed, with_highlights
from reelwright.restoration.dirt.judge import Judge, overview
from reelwright.restoration.dirt.marks import find_marks, room_for_marks
from reelwright.restoration.dirt.proposals import Proposals
from reelwright.restoration.dirt.rims import with_rims
from reelwright.restoration.dirt.specks import find_specks, speck_tiles
from reelwright.restoration.dirt.tiles import CELL, TILE, Tiles, enlarged, tile_maxima
from reelwright.stages.batch import Batch
from reelwright.stages.boxes import box_mask
from reelwright.stages.repairs import with_records

# Log odds from the survey above which a tile is looked at closely.
CANDIDATE_ODDS = -1.0
# Suspect cells that cover this much of the nine around one are a blotch.
BLOTCH_COVER = 0.8
# Tiles at a time. There are always as many, since convolutions round by shape.
DEVICE_TILES, HOST_TILES = 16_384, 64


def search(evidence: Evidence, judge: Judge, threshold: float) -> tuple[Batch, Proposals]:
    """The batch with its highlights lifted and its marks' clues. A pixel looks dirty from the log odds `threshold`."""
    batch, side = evidence.batch, (TILE * evidence.factor,) * 2
    seen = evidence.half, evidence.differences, evidence.visible
    context = batch.in_groups(lambda *own: judge.survey(overview(*own)), *seen, heavy=True)
    suspect = (context[:, :1] > CANDIDATE_ODDS + min(threshold, 0)).float()
    suspect += dilate((box_blur(suspect, 1) > BLOTCH_COVER).float(), 2)  # its rim may lie in the next tile
    chosen = (tile_maxima(suspect, TILE // CELL) > 0) | speck_tiles(evidence)
    forced = box_mask(evidence.window, "fill")
    if forced is not None:
        boxed = functional.max_pool2d(forced.float(), side, ceil_mode=True) > 0
        chosen[:, : boxed.shape[1], : boxed.shape[2]] |= boxed
    chosen[:, 0, 0].fill_(True)  # so that there is always something to describe
    clipped = dimmed(evidence, box_mask(evidence.window, "spare"))
    tiles, *bright = Tiles.of(chosen, *clipped[1:] if clipped else ())
    assert tiles
    lifted = context.new_zeros(len(batch), 1, 5)
    if clipped and bright[0]:
        batch, lifted = with_highlights(evidence, clipped[0], bright[0])
    batch = with_records(batch, "highlight", functional.pad(lifted, (0, 1)))

    aligned = evidence.aligned(tiles)
    odds, shares = _look_closely(judge, tiles.valid, aligned, tiles.under(context))
    mask, clearance, grain = find_specks(evidence, tiles, aligned)
    mask |= _at_full_size(with_rims(evidence, tiles, odds > threshold, aligned), tiles, evidence.factor)
    ordered = torch.zeros_like(grain)
    if forced is not None:
        box = tiles.cut(forced[:, None], side)[:, 0]
        mask, ordered = mask | box, box.flatten(2).any(2).float()
    mask &= tiles.inside(side, batch.size)

    cover = functional.avg_pool2d(mask.float(), evidence.factor) if evidence.factor > 1 else mask.float()
    room = room_for_marks(size_of(evidence.batch.found[JUDGED]))
    marks = find_marks(tiles, cover, aligned, odds, torch.stack([clearance, grain, ordered], 2), room)
    half, half_cover = half_planes(evidence), tiles.paste(functional.avg_pool2d(cover, 2))
    around = surroundings(half, half_cover)
    proposals = Proposals(batch.indices, tiles, marks.of_tiles, fills(evidence, tiles, mask, shares, around))
    return with_clues(batch, evidence, marks, half_cover, colours_of(batch, marks, half, around)), proposals


def _look_closely(judge: Judge, valid: Tensor, aligned: Tensor, context: Tensor) -> tuple[Tensor, Tensor]:
    """The odds (T, K, TILE, TILE) and the shares (T, SOURCES, K, TILE, TILE), from tiles (T, C, K, ...).

    A CPU passes over the tiles that are not `valid`.
    """
    host, everything = on_host(valid), torch.arange(valid.numel(), device=valid.device)
    chosen, block = (everything[valid.flatten()], HOST_TILES) if host else (everything, DEVICE_TILES)
    places = functional.pad(chosen, (0, -len(chosen) % block))
    pictures, numbers = places // valid.shape[1], places % valid.shape[1]
    blocks = map(judge.decide, *(each[pictures, :, numbers].split(block) for each in (aligned, context)))
    found = (torch.cat(parts)[: len(chosen)] for parts in zip(*blocks, strict=True))
    if host:
        found = (each.new_zeros(valid.numel(), *each.shape[1:]).index_copy_(0, chosen, each) for each in found)
    odds, shares = (each.unflatten(0, valid.shape) for each in found)
    return odds, shares.transpose(1, 2)


def _at_full_size(mask: Tensor, tiles: Tiles, factor: int) -> Tensor:
    if factor == 1:
        return mask
    return enlarged(tiles.cut(tiles.paste(mask), (TILE, TILE), 1)[:, 0].float(), factor, factor) > COVERED
