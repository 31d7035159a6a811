"""The judge's first sight: the whole picture against its neighbours, as channels on the cells."""

import numpy as np
import torch
from torch import Tensor

from reelwright.compiled import QUARTER, f32, kernel, twin
from reelwright.motion.warp import box_blur, resize, size_of
from reelwright.restoration.dirt.alignment import spike, spike_of
from reelwright.restoration.dirt.evidence import Evidence

OVERVIEW_CHANNELS = 36
# In units. Smaller differences keep their proportions, and larger ones grow as their root.
KNEE = 0.01


def overview(evidence: Evidence) -> Tensor:
    """(h, w, OVERVIEW_CHANNELS)."""
    half = evidence.centre.half
    return _channels(half, box_blur(half, 1), evidence.differences, evidence.visible)


def compand(differences: Tensor) -> Tensor:
    """Gives faint stains and opaque blotches sizes that one network can weigh."""
    return differences * (differences.abs() + KNEE).rsqrt_().mul_(3)


@kernel
def companded(difference: np.float32) -> np.float32:
    return f32(3) * difference / np.sqrt(abs(difference) + f32(KNEE))


@kernel
def _channels_loops(half: np.ndarray, smooth: np.ndarray, differences: np.ndarray, visible: np.ndarray) -> np.ndarray:
    _, rows, columns = visible.shape
    result, fine = np.empty((rows, columns, OVERVIEW_CHANNELS), f32), np.empty((7, 2, 2 * columns), f32)
    for row in range(rows):
        for parity in range(2):
            y = 2 * row + parity
            own, around, level, detail = half[0, y], smooth[0, y], fine[0, parity], fine[1, parity]
            for x in range(2 * columns):
                level[x], detail[x] = f32(3) * own[x] - f32(1.5), companded(own[x] - around[x])
            for slot in range(4):
                difference, strong = differences[slot, y], fine[2 + slot, parity]
                for x in range(2 * columns):
                    strong[x] = companded(difference[x])
            before, after, spikes = fine[2, parity], fine[3, parity], fine[6, parity]
            for x in range(2 * columns):
                spikes[x] = spike_of(before[x], after[x])
        # Two pixels side by side stay together, so they are moved as one.
        pairs, cells = fine.reshape(14, -1).view(np.uint64), result[row]
        paired_cells = cells.view(np.uint64)
        for x in range(columns):
            for pair in range(14):
                paired_cells[x, pair] = pairs[pair, x]
            for slot in range(4):
                upper = abs(fine[2 + slot, 0, 2 * x]) + abs(fine[2 + slot, 0, 2 * x + 1])
                lower = abs(fine[2 + slot, 1, 2 * x]) + abs(fine[2 + slot, 1, 2 * x + 1])
                cells[x, 28 + slot], cells[x, 32 + slot] = QUARTER * (upper + lower), visible[slot, row, x]
    return result


@twin(_channels_loops)
def _channels(half: Tensor, smooth: Tensor, differences: Tensor, visible: Tensor) -> Tensor:
    strong, (rows, columns) = compand(differences), size_of(visible)
    fine = torch.cat([half * 3 - 1.5, compand(half - smooth), strong, spike(strong, 0)])
    # Each cell's four half-size pixels become channels.
    folded = fine.view(-1, rows, 2, columns, 2).permute(1, 3, 0, 2, 4).flatten(2)
    return torch.cat([folded, torch.cat([resize(strong.abs(), (rows, columns)), visible]).permute(1, 2, 0)], 2)
