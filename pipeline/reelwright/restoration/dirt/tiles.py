"""The judge's close look: tiles at full size, cut from a picture and put back. A tile is known by its flat index."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from reelwright.compiled import f32, inlined, kernel, twin
from reelwright.lanes import LANES, load, load_spread, spread, store
from reelwright.motion.loops import locate, read
from reelwright.motion.warp import Size, pixel_grid, sample
from reelwright.restoration.dirt.alignment import spike
from reelwright.restoration.dirt.evidence import CELL, Evidence
from reelwright.restoration.dirt.overview import compand
from reelwright.tensor_cache import tensor_cache

TILE, MARGIN = 8, 2
"""Pixels each way that the judge decides on together, and those around them that it reads."""
SIDE, TILE_CELLS = TILE + 2 * MARGIN, TILE // CELL
AREA = SIDE * SIDE
PIXEL_CHANNELS = 7
_DOWN, _ACROSS = np.indices((SIDE, SIDE), f32).reshape(2, AREA)
# Of three cells side by side in each of the pixels between their centres.
_SHARES = np.maximum(1 - np.abs((np.arange(LANES) + 0.5) / CELL - np.arange(3)[:, None]), 0).astype(f32).ravel()


def cut_tiles(image: Tensor, tiles: Tensor, side: int, margin: int) -> Tensor:
    """(T, C, ...): the squares of `image` (N, C, H, W) with the flat indices `tiles`, each with a margin."""
    count, channels, height, width = image.shape
    rows, columns = height // side, width // side
    within = torch.arange(-margin, side + margin, device=image.device)
    y = ((tiles // columns % rows * side)[:, None] + within).clamp_(0, height - 1)
    x = ((tiles % columns * side)[:, None] + within).clamp_(0, width - 1)
    flat = ((tiles // (rows * columns) * height)[:, None] + y)[:, :, None] * width + x[:, None, :]
    pixels = image.permute(0, 2, 3, 1).reshape(count * height * width, channels)
    return pixels.index_select(0, flat.flatten()).view(*flat.shape, channels).permute(0, 3, 1, 2)


def under_tiles(cells: Tensor, tiles: Tensor) -> Tensor:
    """Values on the cells (N, C, h, w), enlarged to the pixels of each tile and its margin."""
    around = cut_tiles(cells, tiles, TILE_CELLS, 1).flatten(2).contiguous()
    return (around @ _enlarger(cells.device)).unflatten(2, (SIDE, -1))


@tensor_cache(4)
def _enlarger(device: torch.device) -> Tensor:
    """Bilinear enlargement from a tile's cells to its pixels, as a matrix: far quicker on many small pictures."""
    side = TILE_CELLS + 2
    impulses = torch.eye(side * side, device=device).view(1, -1, side, side)
    inner = slice(CELL - MARGIN, MARGIN - CELL)
    return functional.interpolate(impulses, scale_factor=CELL, mode="bilinear")[0, :, inner, inner].flatten(1)


def aligned_tiles(evidence: Evidence, tiles: Tensor) -> Tensor:
    """(T, 5, SIDE, SIDE): the picture and its aligned neighbours."""
    neighbours = tuple(view.full for view in evidence.neighbours)
    return _aligned(evidence.centre.full, neighbours, evidence.flows, evidence.leftover, tiles)


@kernel
def _aligned_loops(
    own: np.ndarray, neighbours: tuple[np.ndarray, ...], flows: np.ndarray, leftover: np.ndarray, tiles: np.ndarray
) -> np.ndarray:
    _, height, width = own.shape
    result = np.empty((len(tiles), 5, SIDE, SIDE), f32)
    x, y, lift = np.empty(AREA, f32), np.empty(AREA, f32), np.empty(AREA, f32)
    corners, shares = np.empty(AREA, np.uint32), np.empty((2, AREA), f32)
    for number in range(len(tiles)):
        row, column = divmod(tiles[number], width // TILE)
        top, left = row * TILE - MARGIN, column * TILE - MARGIN
        for down in range(SIDE):
            line = own[0, min(max(top + down, 0), height - 1)]
            for across in range(SIDE):
                result[number, 0, down, across] = line[np.uint64(min(max(left + across, 0), width - 1))]
        for slot in range(4):
            _under_tile(flows[slot, 0], row, column, x)
            _under_tile(flows[slot, 1], row, column, y)
            _under_tile(leftover[slot], row, column, lift)
            for at in range(0, AREA, LANES):
                store(x, at, load(x, at) + (load(_ACROSS, at) + spread(left)))
                store(y, at, load(y, at) + (load(_DOWN, at) + spread(top)))
            locate(x, y, height, width, corners, shares)
            found = result[number, 1 + slot].ravel()
            read(neighbours[slot][0], corners, shares, found)
            for at in range(AREA):
                found[at] += lift[at]
    return result


@inlined
def _under_tile(cells: np.ndarray, row: int, column: int, pixels: np.ndarray) -> None:
    """The margin is half a cell, so `CELL` pixels lie between the centres of any two cells."""
    (height, width), flat = cells.shape, cells.ravel()
    for half in range(2):  # the first lanes of each row, and the last
        first, shares = column * TILE_CELLS + half, load(_SHARES, 0)
        before, after, above = max(first - 1, 0), min(first + 1, width - 1), spread(0)
        for down in range(TILE_CELLS + 2):
            line = min(max(row * TILE_CELLS + down - 1, 0), height - 1) * width
            below = load_spread(flat, line + before) * shares + load_spread(flat, line + first) * load(_SHARES, LANES)
            below = below + load_spread(flat, line + after) * load(_SHARES, 2 * LANES)
            for step in range(CELL if down else 0):
                place = ((down - 1) * CELL + step) * SIDE + half * CELL
                store(pixels, place, above + spread((step + 0.5) / CELL) * (below - above))
            above = below


@twin(_aligned_loops)
def _aligned(own: Tensor, neighbours: tuple[Tensor, ...], flows: Tensor, leftover: Tensor, tiles: Tensor) -> Tensor:
    columns = own.shape[2] // TILE
    corners = torch.stack([tiles % columns, tiles // columns]) * TILE - MARGIN
    positions = corners[:, :, None] + pixel_grid((SIDE, SIDE), tiles.device).flatten(1)[:, None]
    motion = under_tiles(torch.cat([flows.flatten(0, 1), leftover])[None], tiles).transpose(0, 1).flatten(2)
    found = [sample(image, positions + flow) for image, flow in zip(neighbours, motion[:8].split(2), strict=True)]
    aligned = torch.cat([sample(own, positions), torch.cat(found).add_(motion[8:])])
    return aligned.view(5, -1, SIDE, SIDE).transpose(0, 1)


def tile_channels(aligned: Tensor, context: Tensor) -> Tensor:
    """(T, SIDE, SIDE, C): `PIXEL_CHANNELS` from the `aligned_tiles`, and then those of `context`."""
    own = aligned[:, :1]
    strong = compand(own - aligned[:, 1:])
    channels = [own * 3 - 1.5, compand(own - own.mean((2, 3), keepdim=True)), strong, spike(strong, 1), context]
    return torch.cat(channels, 1).permute(0, 2, 3, 1).contiguous()


def paste(values: Tensor, tiles: Tensor, size: Size) -> Tensor:
    """(C, H, W): the tiles `values` (T, C, side, side) in their places, and zero elsewhere."""
    side = values.shape[2]
    rows, columns = size[0] // side, size[1] // side
    image = values.new_zeros(values.shape[1], rows, side, columns, side)
    image[:, tiles // columns, :, tiles % columns] = values
    return image.view(-1, *size)
