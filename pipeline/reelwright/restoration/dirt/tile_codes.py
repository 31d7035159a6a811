"""What the judge sees of a tile, in 8-bit codes."""

import numpy as np
import torch
from torch import Tensor

from reelwright.compiled import HALF, ZERO, clamp, f32, inlined, kernel, total, twin
from reelwright.lanes import LANES, load, spread, store
from reelwright.restoration.dirt.alignment import spike_of
from reelwright.restoration.dirt.evidence import CELL
from reelwright.restoration.dirt.overview import companded
from reelwright.restoration.dirt.tiles import (
    AREA,
    MARGIN,
    PIXEL_CHANNELS,
    SIDE,
    TILE,
    TILE_CELLS,
    tile_channels,
    under_tiles,
)

CHANNELS = 2 * LANES


@kernel
def _tile_codes_loops(
    aligned: np.ndarray, context: np.ndarray, tiles: np.ndarray, gains: np.ndarray, zero: int
) -> tuple[np.ndarray, np.ndarray]:
    result, prior = np.empty((len(tiles), SIDE, SIDE, CHANNELS), np.uint8), np.empty((len(tiles), TILE, TILE), f32)
    wide, fine = np.empty((TILE_CELLS + 2) * SIDE * CHANNELS, f32), np.empty(AREA * CHANNELS, f32)
    planes, own_codes, offset = np.empty((PIXEL_CHANNELS, AREA), f32), np.empty(AREA, np.uint8), f32(zero) + HALF
    for number, tile in enumerate(tiles):
        _enlarge(context, tile, wide, fine)
        codes = result[number].ravel()
        for pixel in range(0, AREA * CHANNELS, CHANNELS):
            for first in (0, LANES):
                store(codes, pixel + first, load(fine, pixel + first) * load(gains, first) + spread(offset))
        for y in range(TILE):
            for x in range(TILE):
                prior[number, y, x] = fine[((y + MARGIN) * SIDE + x + MARGIN) * CHANNELS + PIXEL_CHANNELS]
        _own_channels(aligned[number].reshape(5, AREA), planes)
        for channel in range(PIXEL_CHANNELS):
            plane, gain = planes[channel], gains[channel]
            for at in range(AREA):
                own_codes[at] = np.int32(clamp(plane[at] * gain + offset, ZERO, f32(255)))
            for at in range(AREA):
                codes[at * CHANNELS + channel] = own_codes[at]
    return result, prior


@inlined
def _enlarge(context: np.ndarray, tile: int, wide: np.ndarray, pixels: np.ndarray) -> None:
    """Fills `pixels` with `under_tiles` of one tile. `wide` is room to work."""
    (height, width, _), cells, line = context.shape, context.ravel(), SIDE * CHANNELS
    row, column = divmod(tile, width // TILE_CELLS)
    for down in range(TILE_CELLS + 2):
        start = min(max(row * TILE_CELLS + down - 1, 0), height - 1) * width
        for across in range(TILE_CELLS + 1):
            x = column * TILE_CELLS + across
            for first in (0, LANES):
                left = load(cells, (start + max(x - 1, 0)) * CHANNELS + first)
                rise = load(cells, (start + min(x, width - 1)) * CHANNELS + first) - left
                for step in range(CELL):
                    place = down * line + (across * CELL + step) * CHANNELS + first
                    store(wide, place, left + spread((step + 0.5) / CELL) * rise)
    for down in range(SIDE):
        above, share = down // CELL * line, spread((down % CELL + 0.5) / CELL)
        for at in range(0, line, LANES):
            upper = load(wide, above + at)
            store(pixels, down * line + at, upper + share * (load(wide, above + line + at) - upper))


@inlined
def _own_channels(pictures: np.ndarray, planes: np.ndarray) -> None:
    mean = total(pictures[0]) * f32(1 / AREA)
    for at in range(AREA):
        planes[0, at] = f32(3) * pictures[0, at] - f32(1.5)
        planes[1, at] = companded(pictures[0, at] - mean)
    for slot in range(1, 5):
        for at in range(AREA):
            planes[1 + slot, at] = companded(pictures[0, at] - pictures[slot, at])
    for at in range(AREA):
        planes[6, at] = spike_of(planes[2, at], planes[3, at])


@twin(_tile_codes_loops)
def tile_codes(aligned: Tensor, context: Tensor, tiles: Tensor, gains: Tensor, zero: int) -> tuple[Tensor, Tensor]:
    """`tile_channels` as codes, and the survey's log odds for each pixel (T, TILE, TILE).

    `context` (h, w, CHANNELS) leaves its first `PIXEL_CHANNELS` spare.
    """
    around = under_tiles(context[None, ..., PIXEL_CHANNELS:].permute(0, 3, 1, 2), tiles)
    codes = (tile_channels(aligned, around) * gains + (zero + 0.5)).clamp_(0, 255).to(torch.uint8)
    return codes, around[:, 0, MARGIN:-MARGIN, MARGIN:-MARGIN]
