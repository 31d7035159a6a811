"""Interlaced video: whether a shot is that, and whether its fields hold film frames in a 3:2 cadence."""

import numpy as np

from reelwright.shots.repeats import FAINTEST_CHANGE
from reelwright.shots.shot import ORPHAN

CYCLE = 5
# One weave of fields is plainly better than another if it combs less by this factor and by this many grey levels.
PLAIN_RATIO, PLAIN_LEVELS = 1.2, 0.2
# Frames, and share of all frames, that must show their structure before they count against the file's flag.
TELLING_FRAMES, TELLING_SHARE = 3, 0.1
# Frames that look interlaced for each that looks progressive: 1.5 in pulldown, and next to none in progressive video.
STRAY_COMBS = 0.1
# Of the fields that a cadence repeats, the share that must be seen to repeat. The rest must be still.
SEEN_REPEATS = 0.5


def is_interlaced(comb: np.ndarray, if_unclear: bool) -> bool:
    """A progressive frame weaves equally badly with either field of the frame before, and best with itself.

    An interlaced one weaves with the nearer of those fields as well as with itself, and worse with the other.
    """
    own, nearer, farther = comb[:, 0], comb[:, 1:].min(axis=1), comb[:, 1:].max(axis=1)
    progressive = nearer > PLAIN_RATIO * own + PLAIN_LEVELS
    interlaced = ~progressive & (farther > PLAIN_RATIO * nearer + PLAIN_LEVELS)
    telling = max(TELLING_FRAMES, TELLING_SHARE * len(comb))
    if interlaced.sum() >= max(telling, progressive.sum()):
        return True
    if progressive.sum() >= max(telling, interlaced.sum() / STRAY_COMBS):
        return False
    return if_unclear


def pulldown_pictures(repeats: np.ndarray, peak: np.ndarray) -> np.ndarray | None:
    """The film frame of each field, (frames, 2), if one cadence holds through the shot.

    `repeats` and `peak` are (frames, 2) too. In a cycle AA BB BC CD DD the field that comes first repeats in the
    third frame and the other in the fifth. The pictures tell which field that is; a file's flag may not.
    """
    frames = np.arange(len(repeats))
    for first_field in (0, 1):
        for phase in range(CYCLE):
            expected = np.zeros_like(repeats)
            expected[:, first_field] = (frames + phase) % CYCLE == 2
            expected[:, 1 - first_field] = (frames + phase) % CYCLE == 4
            expected[0] = False
            if _fits(expected, repeats, peak):
                place = frames + phase
                pictures = np.empty(repeats.shape, int)
                pictures[:, first_field] = 4 * (place // CYCLE) + np.array([0, 1, 1, 2, 3])[place % CYCLE]
                pictures[:, 1 - first_field] = 4 * (place // CYCLE) + np.array([0, 1, 2, 3, 3])[place % CYCLE]
                return pictures
    return None


def _fits(expected: np.ndarray, repeats: np.ndarray, peak: np.ndarray) -> bool:
    """Other repeats would mean that the film repeats pictures too; then each field is better off alone."""
    still = peak < FAINTEST_CHANGE
    return bool(
        expected.any(axis=0).all()
        and repeats[expected].mean() > SEEN_REPEATS
        and (repeats | still)[expected].all()
        and np.count_nonzero(repeats & ~expected) <= 0.1 * np.count_nonzero(expected)
    )


def without_orphans(pictures: np.ndarray) -> np.ndarray:
    """Number from 0 the pictures that have both their fields in the shot."""
    first, last = pictures[0].max(), pictures[-1].min()
    return np.where((pictures >= first) & (pictures <= last), pictures - first, ORPHAN)
