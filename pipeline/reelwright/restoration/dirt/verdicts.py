"""From the judge's odds on tiles, and the doubts about them, to what is repaired and what is logged."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from reelwright.compiled import HALF, ONE, ZERO, f32, kernel, twin
from reelwright.restoration.dirt.evidence import CELL
from reelwright.restoration.dirt.judge import SOURCES, fill_shares
from reelwright.restoration.dirt.tiles import MARGIN, TILE, TILE_CELLS, cut_tiles, paste

# Log odds below the threshold within which a pixel that is left alone is reported as doubtful.
DOUBT = 1.5
# In units. A wrong repair of this size is plain to see.
VISIBLE = 0.08
# Where the neighbours agree, doubt is mostly about the rim of real dirt, and counts this much toward the risk.
CALM_RISK = 0.15


@kernel
def _cover_loops(odds: np.ndarray, threshold: float, tiles: np.ndarray, rows: int, columns: int) -> np.ndarray:
    result = np.zeros((1, rows, columns), f32)
    for number, tile in enumerate(tiles):
        row, column = divmod(tile, columns // TILE_CELLS)
        for down in range(TILE_CELLS):
            for across in range(TILE_CELLS):
                count = 0
                for y in range(CELL):
                    for x in range(CELL):
                        count += odds[number, down * CELL + y, across * CELL + x] > f32(threshold)
                result[0, row * TILE_CELLS + down, column * TILE_CELLS + across] = count / CELL**2
    return result


@twin(_cover_loops)
def cover(odds: Tensor, threshold: float, tiles: Tensor, rows: int, columns: int) -> Tensor:
    """(1, rows, columns): the share of each cell whose `odds` pass the threshold."""
    return paste(functional.avg_pool2d((odds > threshold)[:, None].float(), CELL), tiles, (rows, columns))


@kernel
def _settle_loops(
    odds: np.ndarray, threshold: float, verdict: np.ndarray, aligned: np.ndarray, doubts: np.ndarray, tiles: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    (_, rows, columns), first = doubts.shape, verdict.shape[3] - SOURCES
    mask = np.zeros((1, rows * CELL, columns * CELL), np.uint8)
    shares, weights = np.zeros((SOURCES, rows * CELL, columns * CELL), np.uint8), np.empty(SOURCES, f32)
    doubtful = risky = 0.0
    for number, tile in enumerate(tiles):
        row, column = divmod(tile, columns // TILE_CELLS)
        for down in range(TILE):
            for across in range(TILE):
                y, x = np.uint64(row * TILE + down), np.uint64(column * TILE + across)
                left = odds[number, down, across] - doubts[0, y // np.uint64(CELL), x // np.uint64(CELL)]
                if left <= f32(threshold - DOUBT):
                    continue
                seen = aligned[number, :, down + MARGIN, across + MARGIN]
                plain = min(abs(seen[0] - HALF * (seen[1] + seen[2])) / f32(VISIBLE), ONE)
                if left <= f32(threshold):
                    doubtful += float(plain)
                    continue
                unrest = max(doubts[1, y // np.uint64(CELL), x // np.uint64(CELL)], f32(CALM_RISK))
                risky += plain * unrest / (ONE + np.exp(min(left, f32(40))))
                mask[0, y, x], logits, top, total = 1, verdict[number, down, across, first:], f32(-1e30), ZERO
                for logit in logits:
                    top = max(top, logit)
                for source in range(SOURCES):
                    weights[source] = np.exp(logits[source] - top)
                    total += weights[source]
                for source in range(SOURCES):
                    shares[source, y, x] = np.int32(weights[source] * (f32(255) / total) + HALF)
    return mask, shares, np.array([doubtful, risky], f32)


@twin(_settle_loops)
def settle(
    odds: Tensor, threshold: float, verdict: Tensor, aligned: Tensor, doubts: Tensor, tiles: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The mask (1, H, W), the fill's shares (SOURCES, H, W) in bytes, and how many pixels are doubtful and risky.

    `doubts` are those of `caution`.
    """
    size = doubts.shape[1] * CELL, doubts.shape[2] * CELL
    by_cell = cut_tiles(doubts[None], tiles, TILE_CELLS, 0)
    doubt, unrest = by_cell.repeat_interleave(CELL, 2).repeat_interleave(CELL, 3).unbind(1)
    odds, core = odds - doubt, aligned[:, :3, MARGIN:-MARGIN, MARGIN:-MARGIN]
    dirty, plain = odds > threshold, ((core[:, 0] - (core[:, 1] + core[:, 2]) / 2).abs() / VISIBLE).clamp_(max=1)
    doubtful = (plain * (~dirty & (odds > threshold - DOUBT))).sum()
    risky = (plain * dirty * torch.sigmoid(-odds) * unrest.clamp(min=CALM_RISK)).sum()
    mask, shares = dirty[:, None].to(torch.uint8), fill_shares(verdict).mul_(255).round_().to(torch.uint8)
    return paste(mask, tiles, size), paste(shares * mask, tiles, size), torch.stack([doubtful, risky])
