"""Hard cuts, from how unlike each frame is to those before it."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

# No two frames across a cut are more alike than this, and they are this much less alike than frames near them.
LEAST_UNLIKENESS = 0.3
LEAST_RISE = 0.15
# Frames on each side that show how fast the scene moves.
NEARBY = 5


def cut_strength(unlike: np.ndarray) -> np.ndarray:
    """For each frame, the likest pair of a frame before it and a frame from it on: a flash has such a pair."""
    count, look_back = unlike.shape
    strength = np.full(count, np.inf, np.float32)
    for ahead in range(min(look_back, count)):
        np.minimum(strength[: count - ahead], unlike[ahead:, ahead:].min(axis=1), out=strength[: count - ahead])
    strength[:1] = 0
    return strength


def find_cuts(unlike: np.ndarray) -> list[int]:
    """The first frame of every shot but the first."""
    strength = cut_strength(unlike)
    nearby = sliding_window_view(np.pad(strength, NEARBY), 2 * NEARBY + 1)
    return [
        int(frame)
        for frame in np.flatnonzero(strength > LEAST_UNLIKENESS)
        if strength[frame] - np.sort(nearby[frame])[NEARBY + 1] > LEAST_RISE
    ]
