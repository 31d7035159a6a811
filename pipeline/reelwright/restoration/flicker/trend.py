"""What part of a brightness history is flicker.

A history is a trend plus flicker. Each hypothesis on the trend (level, ramp, curve, drift, the corner of a fade,
a lamp switched on) is a Gaussian process, and gives its own linear estimate of the flicker. The estimates are averaged
by how well each hypothesis explains the window. So a steady shot is averaged over all of the window, and a fade
keeps its corners.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations
from typing import Self

import numpy as np
import torch
from torch import Tensor

# Correlation of the flicker from one picture to the next, and the log prior of each.
FLICKER_COLOURS = ((0.0, 0.0), (0.6, -2.0))
# In units. Histories that vary by less than this are all alike.
QUIET = 1e-5
# In pictures: the deviation of the Gaussian that every trend without an event is smoothed by.
SMOOTHING = 3.5
# In pictures. A quicker change is a jump.
SHORTEST_FADE = 5


@dataclass(frozen=True)
class Hypotheses:
    """For windows of n + 1 pictures, seen as their n steps."""

    precisions: Tensor
    """(hypotheses, n, n): the inverse covariance of the steps, for flicker of variance 1."""
    estimators: Tensor
    """(n + 1, hypotheses, n): for each position in the window, the weights that give its flicker from the steps."""
    scores: Tensor
    """(hypotheses,): log prior minus half the log determinant of the covariance."""

    def to(self, device: torch.device) -> Self:
        return type(self)(self.precisions.to(device), self.estimators.to(device), self.scores.to(device))

    def weights(self, steps: Tensor, position: int) -> Tensor:
        """(n,): the linear filter that gives the flicker at `position` of the histories `steps` (terms, n).

        The terms share one hypothesis and one scale, which is integrated out.
        """
        terms, count = steps.shape
        energy = self.precisions.flatten(1) @ (steps.T @ steps).flatten() / (terms * count)
        evidence = self.scores - count / 2 * (energy.clamp(min=0) + QUIET**2).log()
        # The terms of one picture are far from independent, so they vote as the root of their number.
        return torch.softmax(evidence * terms**0.5, 0) @ self.estimators[position]


@lru_cache(maxsize=128)
def hypotheses(count: int, events: bool, device: torch.device) -> Hypotheses:
    """For windows of `count` steps. `events` adds corners and jumps at every picture."""
    times = np.arange(count + 1)
    difference = np.diff(np.eye(count + 1), axis=0)
    steady = _steady_trends(count)
    history, smoother = np.tri(count + 1, count, -1), _smoother(count + 1)
    precisions, estimators, scores = [], [], []
    for correlation, colour_prior in FLICKER_COLOURS:
        trends = steady + _sharp_curves(count) + (_eventful_trends(count) if events and not correlation else [])
        cross = correlation ** np.abs(times[:, None] - times) @ difference.T
        covariances = difference @ cross + np.stack([covariance for covariance, _ in trends])
        precisions.append(np.linalg.inv(covariances))
        flicker = cross @ precisions[-1]
        # Flicker that wanders passes for drift, but no real light changes that fast without an event.
        flicker[: len(steady)] = history - smoother @ (history - flicker[: len(steady)])
        estimators.append(flicker)
        scores.append(colour_prior + np.array([prior for _, prior in trends]) - np.linalg.slogdet(covariances)[1] / 2)
    arrays = np.concatenate(precisions), np.concatenate(estimators).swapaxes(0, 1), np.concatenate(scores)
    return Hypotheses(*(torch.from_numpy(np.ascontiguousarray(array, np.float32)) for array in arrays)).to(device)


def _smoother(length: int) -> np.ndarray:
    """A local straight-line fit, as a matrix."""
    apart = np.subtract.outer(np.arange(length), np.arange(length))
    near = np.exp(-0.5 * (apart / SMOOTHING) ** 2)
    weights = near * ((near * apart**2).sum(1, keepdims=True) - apart * (near * apart).sum(1, keepdims=True))
    return weights / weights.sum(1, keepdims=True)


def _steady_trends(count: int) -> list[tuple[np.ndarray, float]]:
    """The covariance of the trend's steps, in units of the flicker's variance, and the log prior."""
    times = np.arange(count)
    ramp, drift = np.ones((count, count)), np.eye(count)
    curve = np.minimum.outer(times, times) + 1.0
    return [
        (0.02**2 * drift, 0.0),
        *((slope**2 * ramp, -2.5) for slope in (0.05, 0.5)),
        *((ramp + bending**2 * curve, -2.5) for bending in (0.02, 0.06, 0.2)),
        *((wander**2 * drift, -2.5) for wander in (0.1, 0.3)),
    ]


def _sharp_curves(count: int) -> list[tuple[np.ndarray, float]]:
    """Unlikely, and there for any real change that is far larger than the flicker and fits nothing else."""
    curve = np.minimum.outer(np.arange(count), np.arange(count)) + 2.0
    return [(bending**2 * curve, -8.0) for bending in (0.7, 3.0)]


def _eventful_trends(count: int) -> list[tuple[np.ndarray, float]]:
    times = np.arange(count)
    drift = 0.02**2 * np.eye(count)
    trends = []
    for moment in times:
        jump = 1.0 * (times == moment)
        trends.append((drift + 30**2 * np.outer(jump, jump), -2.0 - np.log(count)))
    # A fade from one corner to another. The first or the last may lie outside the window.
    corners = [0, *times[2::3], count]
    for start, stop in combinations(corners, 2):
        if stop - start >= SHORTEST_FADE and (start, stop) != (0, count):
            fading = 1.0 * ((times >= start) & (times < stop))
            tilt = fading * (times - (start + stop) / 2) / (stop - start)
            prior = -0.5 - np.log(count) * (1 if start == 0 or stop == count else 1.5)
            # A true corner may lie a picture to either side of one that is tried.
            loose = np.diag(1.0 * np.isin(times, (start - 1, start, stop - 1, stop)))
            trends.append((drift + loose + 1.5**2 * (np.outer(fading, fading) + np.outer(tilt, tilt)), prior))
    return trends


def roughness(steps: Tensor) -> Tensor:
    """The deviation of the flicker in the histories `steps` (terms, n), blind to smooth curves and to single events."""
    jolts = steps.diff(n=2, dim=1).square().sum(0).sqrt()
    # For white flicker two thirds of the third differences are under 4.3 deviations.
    return jolts.sort().values[max(0, min(len(jolts) * 2 // 3, len(jolts) - 5))] / 4.3
