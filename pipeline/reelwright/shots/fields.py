"""Interlaced video: whether a shot is that, and whether its fields hold film frames in a 3:2 cadence."""

import numpy as np

from reelwright.shots.repeats import FAINTEST_CHANGE
from reelwright.shots.shot import ORPHAN

CYCLE = 5
# Share of pixels combed in a frame that plainly holds two moments, and the share of a shot's frames that must be so
# before a file that calls itself progressive is disbelieved. Pulldown combs two frames in five.
PLAIN_COMB = 0.01
COMBED_FRAMES = 0.3
# Of the fields that a cadence repeats, the share that must be seen to repeat. The rest must be still.
SEEN_REPEATS = 0.5


def looks_interlaced(comb: np.ndarray) -> bool:
    return bool(np.mean(comb > PLAIN_COMB) >= COMBED_FRAMES)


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
