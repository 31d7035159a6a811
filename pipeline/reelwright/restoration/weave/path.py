"""What part of the picture's path is jitter.

The path is the camera's, which is smooth, plus jitter, which stays near zero. Only its second differences, the jolts,
are looked at, so a steady pan is kept whatever its speed. Several guesses at how lively the camera is each give a
Wiener filter, and the filters are averaged by how well they explain the jolts.
"""

from functools import lru_cache

import numpy as np

# The camera's acceleration, and the change in that from picture to picture, against jitter of size 1.
ACCELERATIONS = (0.001, 0.01, 0.03, 0.1, 0.3, 0.8)
JERKS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3)
# Correlation of the jitter from one picture to the next: a worn claw, and a slow sway from side to side.
JITTER_COLOURS = (0.0, 0.5, 0.8)
# Most cameras are still or pan evenly.
STEADY_ODDS = 10.0
# In guide pixels: jolts smaller than this are all alike.
QUIET = 1e-3


def jitter(jolts: np.ndarray, position: int) -> np.ndarray:
    """The jitter on each axis at `position` of n + 2 pictures, from the jolts (n, axes) of the inner n."""
    count = len(jolts)
    precisions, crosses, scores = _guesses(count)
    whitened = precisions @ jolts
    evidence = scores[:, None] - count / 2 * np.log((whitened * jolts).mean(axis=1) + QUIET**2)
    odds = np.exp(evidence - evidence.max(axis=0))
    return (odds * np.einsum("gn,gna->ga", crosses[:, position], whitened)).sum(axis=0) / odds.sum(axis=0)


@lru_cache(maxsize=4)
def _guesses(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each guess: the jolts' inverse covariance, their covariance with the jitter, and its prior score."""
    times = np.arange(count + 2)
    difference, lags = np.diff(np.eye(count + 2), 2, axis=0), np.abs(times[:, None] - times)
    wandering = np.minimum.outer(times[:count], times[:count]) + float(count)
    cameras = [size**2 * np.eye(count) for size in ACCELERATIONS] + [size**2 * wandering for size in JERKS]
    crosses = np.stack([colour**lags @ difference.T for colour in JITTER_COLOURS for _ in cameras])
    covariances = difference @ crosses + np.stack(cameras * len(JITTER_COLOURS))
    scores = -np.linalg.slogdet(covariances)[1] / 2
    scores[:: len(cameras)] += np.log(STEADY_ODDS)
    return np.linalg.inv(covariances), crosses, scores
