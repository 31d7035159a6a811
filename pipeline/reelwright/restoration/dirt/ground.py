"""A picture against its neighbours as the camera saw them move, which is how travellers show best."""

import numpy as np
import torch
from torch import Tensor

from reelwright.compiled import HALF, QUARTER, f32, inlined, kernel, ranked, twin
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
    result, (_, rows, columns) = differences.copy(), differences.shape
    line = np.empty(2 * columns, f32)
    for slot in range(len(result)):
        probes = flows[slot, :, ::PROBE_STEP, ::PROBE_STEP].copy().reshape(2, -1)
        u, v = ranked(probes[0], probes.shape[1] // 2), ranked(probes[1], probes.shape[1] // 2)
        # All cells are read at the same place between four pixels.
        x, y = HALF + HALF * u, HALF + HALF * v
        left, top, right, lower = int(np.floor(x)), int(np.floor(y)), x - np.floor(x), y - np.floor(y)
        for row in range(rows):
            _shifted_row(others[slot][0], left, 2 * row + top, lower, line)
            across, down, lift, found = flows[slot, 0, row], flows[slot, 1, row], leftover[slot, row], result[slot, row]
            above, below = half[0, 2 * row], half[0, 2 * row + 1]
            for at in range(columns):
                own = QUARTER * (above[2 * at] + above[2 * at + 1] + below[2 * at] + below[2 * at + 1])
                grounded = own - line[2 * at] - right * (line[2 * at + 1] - line[2 * at]) - lift[at]
                found[at] = grounded if abs(across[at] - u) + abs(down[at] - v) > f32(ASTRAY) else found[at]
    return result


@inlined
def _shifted_row(image: np.ndarray, left: int, top: int, lower: np.float32, line: np.ndarray) -> None:
    """Fills `line` from the column `left` on, at the share `lower` below the row `top`, with the edges repeated."""
    height, width = image.shape
    above, below = image[min(max(top, 0), height - 1)], image[min(max(top + 1, 0), height - 1)]
    start, stop = min(max(-left, 0), len(line)), min(max(width - left, 0), len(line))
    line[:start], line[stop:] = above[0] + lower * (below[0] - above[0]), above[-1] + lower * (below[-1] - above[-1])
    inner, above, below = line[start:stop], above[max(left, 0) :], below[max(left, 0) :]
    for at in range(len(inner)):
        inner[at] = above[at] + lower * (below[at] - above[at])


@twin(_against_ground_loops)
def _against_ground(
    differences: Tensor, flows: Tensor, leftover: Tensor, half: Tensor, others: tuple[Tensor, ...]
) -> Tensor:
    ground, centres = median_flow(flows, PROBE_STEP), 2 * pixel_grid(size_of(flows), flows.device) + 0.5
    found = torch.cat([sample(other, centres + shift / 2) for other, shift in zip(others, ground, strict=True)])
    return torch.where((flows - ground).abs().sum(1) > ASTRAY, sample(half, centres) - found - leftover, differences)
