"""Frame rates: the one that a film really has, and how it fits a format with a fixed rate."""

from fractions import Fraction

import numpy as np

from reelwright.media import limits
from reelwright.media.info import FrameIndex

DEFAULT_RATE = Fraction(24)
# Headers hold rates as floating point. The NTSC rates lie 0.1% from the whole ones.
RATE_TOLERANCE = 2e-4
# Frames: repeated fields show a frame up to this far from its even place.
PULLDOWN_SWAY = 0.45
# A stated rate above this may be the clock's, on whose beat any frame lies.
ON_BEAT_RATE = 60
# Frames: the latest that a fixed rate may show one.
MOST_LAG = 1.0


def exact_rate(rate: Fraction) -> Fraction:
    """24000/1001 for 23.976, and so on."""
    for candidate in (Fraction(round(rate)), Fraction(round(rate * 1001 / 1000) * 1000, 1001)):
        if abs(candidate - rate) <= rate * RATE_TOLERANCE:
            return candidate
    return rate.limit_denominator(1001)


def usual_rate(stated: Fraction, index: FrameIndex) -> Fraction:
    """Headers may give the field rate or the clock's own, so the timestamps have the last word."""
    steps = np.diff(index.timestamps)
    if not len(steps):
        return stated if stated <= limits.MAX_RATE else DEFAULT_RATE
    # With repeat-field flags, four frames of film take the time of five frames, or of ten fields.
    for rate in (stated, stated * 4 / 5, stated * 2 / 5):
        if len(steps) > 3 and np.abs(_places(index, rate)[:-1] - np.arange(len(steps) + 1)).max() < PULLDOWN_SWAY:
            return rate
    usual, ticks = float(np.median(steps)), float(1 / stated / index.time_base)
    # Frames that were dropped, or left out as repeats, leave the others on the beat.
    if stated <= ON_BEAT_RATE and steps.min() == ticks and not (steps % ticks).any():
        return stated
    if abs(usual - ticks) <= max(0.02 * ticks, 1 if ticks >= 2 or ticks % 1 else 0):
        return stated
    # The mean of the steps near the usual one sees through rounding and through the alternation of pulldown.
    return exact_rate(_mean_rate(index, usual / 2, usual * 1.75))


def fixed_rate(index: FrameIndex, usual: Fraction) -> tuple[Fraction, np.ndarray]:
    """A rate that shows every frame in time, each frame's place at that rate, and then the number of places."""
    steps, counted = np.diff(index.timestamps), np.arange(len(index.timestamps) + 1)
    short = (np.quantile(steps, 0.1, method="lower"), steps.min()) if len(steps) else ()
    faster = [_mean_rate(index, 0, step * 1.1 + 1) for step in short]
    for rate in (usual, *(rounded for mean in faster for rounded in (exact_rate(mean), mean.limit_denominator(10**5)))):
        ideal = _places(index, rate)
        # Jitter is no reason to hold a frame, but a dropped frame is.
        places = np.maximum.accumulate(np.floor(ideal + 0.4).astype(np.int64) - counted) + counted
        if (places - ideal)[:-1].max() <= MOST_LAG:
            break
    return rate, places


def _places(index: FrameIndex, rate: Fraction) -> np.ndarray:
    """When each frame starts and the last one ends, in frames of that rate."""
    ticks = np.append(index.timestamps, index.timestamps[-1] + index.last_duration) - index.timestamps[0]
    return ticks * float(index.time_base * rate)


def _mean_rate(index: FrameIndex, above: float, below: float) -> Fraction:
    steps = np.diff(index.timestamps)
    near = steps[(steps > above) & (steps < below)]
    return 1 / (Fraction(float(near.mean() if len(near) else np.median(steps))) * index.time_base)
