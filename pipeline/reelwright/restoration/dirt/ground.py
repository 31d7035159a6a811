"""A picture against its neighbours as the camera saw them move, which is how travellers show best."""

import numpy as np
import torch
from torch import Tensor

from reelwright.compiled import HALF, QUARTER, f32, kernel, ranked, twin
from reelwright.motion.loops import locate, read
from reelwright.motion.warp import median_flow, pixel_grid, sample, size_of
from reelwright.restoration.dirt.evidence import Evidence

# The ground's motion is the median flow of cells this far apart. In judged pixels: how far flow may stray from it.
PROBE_STEP, ASTRAY = 6, 4


def against_ground(evidence: Evidence) -> Tensor:
    """The `coarse_differences`, but aligned by the ground's motion wherever the flow strays from that.

    Flow that catches a traveller in one neighbour, or in part, would hide that its steps are equal.
    """
    neighbours = tuple(view.half for view in evidence.neighbours)
    own = evidence.centre.half
    return _against_ground(evidence.coarse_differences, evidence.flows, evidence.leftover, own, neighbours)


@kernel
def _against_ground_loops(
    differences: np.ndarray, flows: np.ndarray, leftover: np.ndarray, half: np.ndarray, others: tuple[np.ndarray, ...]
) -> np.ndarray:
    result, (_, rows, columns), (_, height, width) = differences.copy(), differences.shape, half.shape
    x, y, found = np.empty(columns, f32), np.empty(columns, f32), np.empty(columns, f32)
    corners, shares = np.empty(columns, np.uint32), np.empty((2, columns), f32)
    for slot in range(len(result)):
        probes = flows[slot, :, ::PROBE_STEP, ::PROBE_STEP].copy().reshape(2, -1)
        u, v = ranked(probes[0], probes.shape[1] // 2), ranked(probes[1], probes.shape[1] // 2)
        for row in range(rows):
            across, down, count = flows[slot, 0, row], flows[slot, 1, row], 0
            for at in range(columns):
                count += abs(across[at] - u) + abs(down[at] - v) > ASTRAY
            if not count:
                continue
            for at in range(columns):
                x[at], y[at] = f32(np.int32(2 * at)) + HALF + HALF * u, f32(2 * row) + HALF + HALF * v
            locate(x, y, height, width, corners, shares)
            read(others[slot][0], corners, shares, found)
            upper, lower, lift, line = half[0, 2 * row], half[0, 2 * row + 1], leftover[slot, row], result[slot, row]
            for at in range(columns):
                if abs(across[at] - u) + abs(down[at] - v) > ASTRAY:
                    own = QUARTER * (upper[2 * at] + upper[2 * at + 1] + lower[2 * at] + lower[2 * at + 1])
                    line[at] = own - found[at] - lift[at]
    return result


@twin(_against_ground_loops)
def _against_ground(
    differences: Tensor, flows: Tensor, leftover: Tensor, half: Tensor, others: tuple[Tensor, ...]
) -> Tensor:
    ground, centres = median_flow(flows, PROBE_STEP), 2 * pixel_grid(size_of(flows), flows.device) + 0.5
    found = torch.cat([sample(other, centres + shift / 2) for other, shift in zip(others, ground, strict=True)])
    return torch.where((flows - ground).abs().sum(1) > ASTRAY, sample(half, centres) - found - leftover, differences)
