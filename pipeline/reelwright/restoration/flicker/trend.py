"""What part of a brightness history is flicker.

A history is a trend plus flicker. Each hypothesis on the trend (level, ramp, curve, drift, the corner of a fade,
a lamp switched on) is a Gaussian process, and gives its own linear estimate of the flicker. The estimates are averaged
by how well each hypothesis explains the window. So a steady shot is averaged over all of the window, and a fade
keeps its corners.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from reelwright.compiled import dot, f32, kernel, ranked
from reelwright.tensor_cache import tensor_cache

# Correlation of the flicker from one picture to the next, and the log prior of each.
FLICKER_COLOURS = ((0.0, 0.0), (0.6, -2.0))
# In units. Histories that vary by less than this are all alike.
QUIET = 1e-5
# In pictures: the deviation of the Gaussian that every trend without an event is smoothed by.
SMOOTHING = 3.5
# In pictures. A quicker change is a jump.
SHORTEST_FADE = 5
# Added to the log prior of a level trend for all terms but the exposure: things that move make their chains drift.
UNEVEN_LEVEL = -3.0
# This many hypotheses come first, and are a level or a gentle ramp.
STRAIGHT = 2
# The score of a hypothesis that does not apply.
IMPOSSIBLE = -(2.0**100)


@dataclass(frozen=True)
class Hypotheses:
    """For windows of n + 1 pictures, seen as their n steps."""

    triangles: Tensor
    """(hypotheses, n (n + 1) / 2): the steps' inverse covariance for flicker of variance 1, folded in half."""
    estimators: Tensor
    """(n + 1, hypotheses, n): for each position in the window, the weights that give its flicker from the steps."""
    scores: Tensor
    """(2, hypotheses): log prior minus half the log determinant of the covariance, with events and without."""

    def flicker(self, steps: Tensor, groups: Tensor, position: int) -> tuple[Tensor, Tensor]:
        """The flicker (terms,) at `position` of the `steps` (terms, n), and the chance of a `STRAIGHT` trend.

        The terms of each of the `groups` (groups, terms) share one hypothesis and one scale, which is integrated out.
        Only the first group, the exposure, has fades and jumps, and that chance is its own.
        """
        count, terms = steps.shape[1], groups.sum(1, keepdim=True)
        rows, columns = torch.tril_indices(count, count, device=steps.device)
        products = (groups[:, None] * steps.T @ steps)[:, rows, columns]
        energy = (self.triangles @ products.T).T / (terms * count)
        evidence = (energy.clamp_(min=0) + QUIET**2).log_().mul_(-count / 2)
        evidence[:1] += self.scores[0]
        evidence[1:] += self.scores[1]
        # The terms of one picture are far from independent, so they vote as the root of their number.
        weights = torch.softmax(evidence * terms.sqrt(), 1)
        return (groups.T @ (weights @ self.estimators[position]) * steps).sum(1), weights[0, :STRAIGHT].sum()

    def at(self, position: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What `flicker_of` needs."""
        return self.triangles.numpy(), self.estimators.numpy()[position], self.scores.numpy()


@kernel
def flicker_of(
    steps: np.ndarray, eventful: bool, triangles: np.ndarray, estimators: np.ndarray, scores: np.ndarray
) -> tuple[np.ndarray, float]:
    """`Hypotheses.flicker` of one group."""
    (terms, count), done = steps.shape, 0
    products, score = np.zeros(triangles.shape[1], f32), scores[0 if eventful else 1]
    for row in range(count):
        line = products[done:]
        for term in range(terms):
            history, own = steps[term], steps[term, row]
            for column in range(row + 1):
                line[column] += own * history[column]
        done += row + 1
    evidence = score.astype(np.float64)
    for number in range(len(score)):
        if score[number] > IMPOSSIBLE:
            energy = max(dot(triangles[number], products) / (terms * count), 0)
            evidence[number] -= count / 2 * np.log(energy + QUIET**2)
    weights, estimator = np.exp((evidence - evidence.max()) * np.sqrt(terms)), np.zeros(count, f32)
    weights /= weights.sum()
    for number in range(len(score)):
        if weights[number] > 1e-12:  # smaller ones would be slow to multiply
            for at in range(count):
                estimator[at] += f32(weights[number]) * estimators[number, at]
    return np.array([dot(estimator, steps[term]) for term in range(terms)], f32), weights[:STRAIGHT].sum()


@tensor_cache(64)
def hypotheses(count: int, device: torch.device) -> Hypotheses:
    """For windows of `count` steps."""
    times = np.arange(count + 1)
    difference = np.diff(np.eye(count + 1), axis=0)
    steady = _steady_trends(count)
    uneventful = steady + _sharp_curves(count)
    history, smoother = np.tri(count + 1, count, -1), _smoother(count + 1)
    precisions, estimators, scores = [], [], []
    for correlation, colour_prior in FLICKER_COLOURS:
        trends = uneventful + ([] if correlation else _eventful_trends(count))
        cross = correlation ** np.abs(times[:, None] - times) @ difference.T
        roots = torch.linalg.cholesky(torch.from_numpy(difference @ cross + np.stack([trend for trend, _ in trends])))
        precisions.append(torch.cholesky_inverse(roots).numpy())
        flicker = cross @ precisions[-1]
        # Flicker that wanders passes for drift, but no real light changes that fast without an event.
        flicker[: len(steady)] = history - smoother @ (history - flicker[: len(steady)])
        estimators.append(flicker)
        score = colour_prior + np.array([prior for _, prior in trends]) - roots.diagonal(0, 1, 2).log().sum(1).numpy()
        order = np.arange(len(trends))
        scores.append([score, np.where(order < len(uneventful), score + UNEVEN_LEVEL * (order == 0), IMPOSSIBLE)])
    rows, columns = np.tril_indices(count)
    triangles = np.concatenate(precisions)[:, rows, columns] * np.where(rows == columns, 1, 2)
    arrays = triangles, np.concatenate(estimators).swapaxes(0, 1), np.concatenate(scores, 1)
    return Hypotheses(*(torch.from_numpy(np.ascontiguousarray(array, np.float32)).to(device) for array in arrays))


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
        *((wander**2 * drift, -2.5) for wander in (0.1, 0.3, 0.6)),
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
            loose = np.diag(1.0 * ((abs(times + 0.5 - start) < 1) | (abs(times + 0.5 - stop) < 1)))
            trends.append((drift + loose + 1.5**2 * (np.outer(fading, fading) + np.outer(tilt, tilt)), prior))
    return trends


def roughness(steps: Tensor, groups: Tensor) -> Tensor:
    """(groups,): the deviation of the flicker in the histories `steps`, blind to smooth curves and to single events."""
    jolts = (groups @ steps.diff(n=2, dim=1).square()).sort().values
    count = jolts.shape[1]
    # For white flicker two thirds of the third differences are under 4.3 deviations.
    return jolts[:, max(0, min(count * 2 // 3, count - 5))].sqrt() / 4.3


@kernel
def roughness_of(steps: np.ndarray) -> float:
    """`roughness` of one group."""
    count = steps.shape[1] - 2
    jolts = np.zeros(count, f32)
    for history in steps:
        for at in range(count):
            jolts[at] += ((history[at + 2] - history[at + 1]) - (history[at + 1] - history[at])) ** 2
    return np.sqrt(ranked(jolts, max(0, min(count * 2 // 3, count - 5)))) / 4.3
