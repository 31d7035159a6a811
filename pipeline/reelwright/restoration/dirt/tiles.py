"""The judge's close look: tiles at full size, cut from a picture and put back. A tile is known by its flat index."""

from functools import cache

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from reelwright.compiled import ZERO, f32, kernel, twin
from reelwright.motion.loops import locate, read
from reelwright.motion.warp import Size, pixel_grid, sample
from reelwright.restoration.dirt.alignment import spike, spike_of
from reelwright.restoration.dirt.evidence import CELL, Evidence
from reelwright.restoration.dirt.overview import compand, companded

TILE, MARGIN = 8, 2
"""Pixels each way that the judge decides on together, and those around them that it reads."""
SIDE, TILE_CELLS = TILE + 2 * MARGIN, TILE // CELL
AREA = SIDE * SIDE
PIXEL_CHANNELS = 7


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


@cache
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
    result, wide = np.empty((len(tiles), 5, SIDE, SIDE), f32), np.empty((TILE_CELLS + 2, SIDE), f32)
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
            _under_tile(flows[slot, 0], row, column, wide, x)
            _under_tile(flows[slot, 1], row, column, wide, y)
            _under_tile(leftover[slot], row, column, wide, lift)
            for down in range(SIDE):
                for across in range(SIDE):
                    x[down * SIDE + across] += f32(left + across)
                    y[down * SIDE + across] += f32(top + down)
            locate(x, y, height, width, corners, shares)
            found = result[number, 1 + slot].ravel()
            read(neighbours[slot][0], corners, shares, found)
            for at in range(AREA):
                found[at] += lift[at]
    return result


@kernel
def _under_tile(cells: np.ndarray, row: int, column: int, wide: np.ndarray, pixels: np.ndarray) -> None:
    """The margin is half a cell, so `CELL` pixels lie between the centres of any two cells."""
    height, width = cells.shape
    for down in range(TILE_CELLS + 2):
        y = np.uint64(min(max(row * TILE_CELLS + down - 1, 0), height - 1))
        for across in range(TILE_CELLS + 1):
            x = column * TILE_CELLS + across
            left, right = cells[y, np.uint64(max(x - 1, 0))], cells[y, np.uint64(min(x, width - 1))]
            for step in range(CELL):
                wide[down, across * CELL + step] = left + f32((step + 0.5) / CELL) * (right - left)
    for down in range(SIDE):
        above, share = down // CELL, f32((down % CELL + 0.5) / CELL)
        for across in range(SIDE):
            pixels[down * SIDE + across] = wide[above, across] + share * (wide[above + 1, across] - wide[above, across])


@twin(_aligned_loops)
def _aligned(own: Tensor, neighbours: tuple[Tensor, ...], flows: Tensor, leftover: Tensor, tiles: Tensor) -> Tensor:
    columns = own.shape[2] // TILE
    corners = torch.stack([tiles % columns, tiles // columns]) * TILE - MARGIN
    positions = corners[:, :, None] + pixel_grid((SIDE, SIDE), tiles.device).flatten(1)[:, None]
    motion = under_tiles(torch.cat([flows.flatten(0, 1), leftover])[None], tiles).transpose(0, 1).flatten(2)
    found = [sample(image, positions + flow) for image, flow in zip(neighbours, motion[:8].split(2), strict=True)]
    aligned = torch.cat([sample(own, positions), torch.cat(found).add_(motion[8:])])
    return aligned.view(5, -1, SIDE, SIDE).transpose(0, 1)


@kernel
def _channels_loops(aligned: np.ndarray, context: np.ndarray) -> np.ndarray:
    count, more = context.shape[:2]
    result, planes = np.empty((count, AREA, PIXEL_CHANNELS + more), f32), np.empty((PIXEL_CHANNELS, AREA), f32)
    for tile in range(count):
        pictures, around, total = aligned[tile].reshape(5, AREA), context[tile].reshape(more, AREA), ZERO
        for at in range(AREA):
            total += pictures[0, at]
        for at in range(AREA):
            planes[0, at] = f32(3) * pictures[0, at] - f32(1.5)
            planes[1, at] = companded(pictures[0, at] - total * f32(1 / AREA))
        for slot in range(1, 5):
            for at in range(AREA):
                planes[1 + slot, at] = companded(pictures[0, at] - pictures[slot, at])
        for at in range(AREA):
            planes[6, at] = spike_of(planes[2, at], planes[3, at])
        for at in range(AREA):
            for channel in range(PIXEL_CHANNELS):
                result[tile, at, channel] = planes[channel, at]
        for channel in range(more):
            for at in range(AREA):
                result[tile, at, PIXEL_CHANNELS + channel] = around[channel, at]
    return result.reshape(count, SIDE, SIDE, -1)


@twin(_channels_loops)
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
