"""Frames or fields that show the picture before them again, with nothing new but coding noise."""

import numpy as np

# 12 pictures a second in 60 frames are shown five times each. What stays for longer is a still shot.
MOST_REPEATS = 5
# A repeat changes by at most this share of what the pictures around it do, both overall and where it changes most.
CHANGE_SHARE = 0.4
PEAK_SHARE = 0.75
# In grey levels: no coding noise is stronger than this in a block, and below this a change is not clearly one.
LOUDEST_NOISE = 12.0
FAINTEST_CHANGE = 2.0
# In grey levels: no coding changes the mean of a frame by this much.
FLICKER_STEP = 1.5
# Transfers repeat pictures regularly. A lone near-repeat, further than this from any other, is a pause in the action.
CADENCE_FRAMES = 26
# Unless it is as good as exact, in grey levels.
EXACT_PEAK = 1.0


def find_repeats(change: np.ndarray, peak: np.ndarray) -> np.ndarray:
    """For each frame of one shot, whether it repeats the one before. The first values, across the cut, are not used.

    A run of repeats is a dip: every step in it is far smaller than the steps on both sides of the run.
    """
    count = len(change)
    change, peak = (np.concatenate([[np.inf], steps[1:], [np.inf]]).astype(np.float32) for steps in (change, peak))
    repeats = np.zeros(count, bool)
    inside_change, inside_peak = np.zeros(count, np.float32), np.zeros(count, np.float32)
    for length in range(1, min(MOST_REPEATS, count - 2) + 1):
        starts = count - length
        inside_change = np.maximum(inside_change[:starts], change[length:count])
        inside_peak = np.maximum(inside_peak[:starts], peak[length:count])
        beside_change, beside_peak = (np.minimum(steps[:starts], steps[length + 1 :]) for steps in (change, peak))
        dips = (inside_change <= CHANGE_SHARE * beside_change) & (inside_peak <= PEAK_SHARE * beside_peak)
        dips &= (inside_peak <= LOUDEST_NOISE) & (beside_peak >= FAINTEST_CHANGE)
        for offset in range(1, length + 1):
            repeats[offset : offset + starts] |= dips
    found = np.flatnonzero(repeats)
    gaps = np.diff(found, prepend=-np.inf, append=np.inf)
    repeats[found[(np.minimum(gaps[:-1], gaps[1:]) > CADENCE_FRAMES) & (peak[found] > EXACT_PEAK)]] = False
    return repeats


def number_pictures(repeats: np.ndarray) -> np.ndarray:
    return np.cumsum(~repeats) - 1
