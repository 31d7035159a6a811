"""Hard cuts, from how unlike each frame is to those before it."""

import numpy as np

# No two frames across a cut are more alike than this, and they are this much less alike than frames near them.
LEAST_UNLIKENESS = 0.33
LEAST_RISE = 0.15
# Only frames this unlike make a shot as short as the damage around a splice.
PLAIN_CUT, SPLICE_FRAMES = 0.44, 2
# So many pictures on each side, within so many frames, show how fast the scene moves. Repeats show nothing.
NEARBY_PICTURES, NEARBY_FRAMES = 5, 15
REPEAT_UNLIKENESS = 0.005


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
    candidates = np.flatnonzero(strength > LEAST_UNLIKENESS).tolist()
    return [
        frame
        for frame in candidates
        if strength[frame] - _usual_strength(strength, frame) > LEAST_RISE and not _parts_a_splice(strength, frame)
    ]


def _parts_a_splice(strength: np.ndarray, frame: int) -> bool:
    """A soiled frame at a shot's end has no frame beyond it to compare, and across a flash the scene moves on."""
    if strength[frame] >= PLAIN_CUT:
        return False
    if frame <= SPLICE_FRAMES or frame >= len(strength) - SPLICE_FRAMES:
        return True
    return bool(np.sum(strength[frame - SPLICE_FRAMES : frame + SPLICE_FRAMES + 1] >= strength[frame]) > 1)


def _usual_strength(strength: np.ndarray, frame: int) -> float:
    """The median of the pictures around, so that a few short shots in a row do not hide each other."""
    sides = strength[max(frame - NEARBY_FRAMES, 0) : frame][::-1], strength[frame + 1 : frame + 1 + NEARBY_FRAMES]
    nearby = np.sort(np.concatenate([side[side > REPEAT_UNLIKENESS][:NEARBY_PICTURES] for side in sides]))
    return float(nearby[len(nearby) // 2]) if len(nearby) >= NEARBY_PICTURES else 0.0
