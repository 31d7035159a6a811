"""The CPU twin of a fill's mixing, for planes of integer samples.

`samples` holds five pictures for each plane, and `levels` its zero, its span, and 1 if it takes the leftover flicker.
"""

import numpy as np

from reelwright.compiled import HALF, f32, kernel
from reelwright.motion.loops import locate, read, sample
from reelwright.restoration.dirt.evidence import CELL


def mixed(
    samples: tuple[np.ndarray, ...],
    levels: np.ndarray,
    flows: np.ndarray,
    leftover: np.ndarray,
    judged: tuple[int, int],
    positions: np.ndarray,
    probes: np.ndarray,
    around: np.ndarray,
    shares: np.ndarray,
    grain_shift: tuple[int, int],
    grain_share: float,
    grain_limit: float,
) -> np.ndarray:
    (height, width), count = samples[0].shape, positions.shape[1]
    sides = np.array([[width], [height]], f32)
    moved = positions + np.array(grain_shift, f32)[:, None] % sides
    elsewhere = np.concatenate([moved - sides * (moved >= sides), probes], 1)
    found = _aligned(samples, levels, flows, leftover, judged, positions, 4)
    borrowed = _aligned(samples, levels, flows, leftover, judged, elsewhere, 2)
    mix = sample(shares, _rescaled(positions, judged[0] / height, judged[1] / width))
    inward = sample(around, _rescaled(positions, around.shape[1] / height, around.shape[2] / width))
    grain = borrowed[:, 0] - HALF * (borrowed[:, 1] + borrowed[:, 2])
    limit = grain_limit * np.sort(np.abs(grain[:, count:]))[:, probes.shape[1] // 2, None]
    grain, mix = grain[:, :count], mix[:, 0] + 1e-6
    filled = ((mix[:4] * found[:, 1:]).sum(1) + mix[4] * inward[:, 0]) / mix.sum(0)
    return filled + grain_share * grain * (np.abs(grain) <= limit)


def _rescaled(positions: np.ndarray, tall: float, wide: float) -> np.ndarray:
    """(2, 1, n): the `positions` in a picture that is so many times as tall and as wide."""
    return ((positions + HALF) * np.array([[wide], [tall]], f32) - HALF)[:, None]


@kernel
def _aligned(
    samples: tuple[np.ndarray, ...],
    levels: np.ndarray,
    flows: np.ndarray,
    leftover: np.ndarray,
    judged: tuple[int, int],
    positions: np.ndarray,
    neighbours: int,
) -> np.ndarray:
    """(planes, 1 + neighbours, n) in units."""
    (height, width), count = samples[0].shape, positions.shape[1]
    result, motion = np.empty((len(levels), 1 + neighbours, count), f32), np.zeros((3, count), f32)
    across, down = np.empty(count, f32), np.empty(count, f32)
    cells, cell_shares = np.empty(count, np.uint32), np.empty((2, count), f32)
    corners, shares, x, y, lift = np.empty(count, np.uint32), np.empty((2, count), f32), motion[0], motion[1], motion[2]
    for at in range(count):
        across[at] = (positions[0, at] + HALF) * f32(judged[1] / width / CELL) - HALF
        down[at] = (positions[1, at] + HALF) * f32(judged[0] / height / CELL) - HALF
    locate(across, down, leftover.shape[1], leftover.shape[2], cells, cell_shares)
    for seen in range(1 + neighbours):
        if seen:
            read(flows[seen - 1, 0], cells, cell_shares, x)
            read(flows[seen - 1, 1], cells, cell_shares, y)
            read(leftover[seen - 1], cells, cell_shares, lift)
        for at in range(count):
            x[at] = positions[0, at] + x[at] * f32(width / judged[1])
        for at in range(count):
            y[at] = positions[1, at] + y[at] * f32(height / judged[0])
        locate(x, y, height, width, corners, shares)
        for plane in range(len(levels)):
            found = result[plane, seen]
            zero, per_code, lifted = levels[plane, 0], f32(1 / levels[plane, 1]), levels[plane, 2]
            read(samples[5 * plane + seen], corners, shares, found)
            for at in range(count):
                found[at] = (found[at] - zero) * per_code + lifted * lift[at]
    return result
