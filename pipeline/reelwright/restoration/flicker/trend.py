"""What part of a brightness history is flicker.

A history is a trend plus flicker. Each hypothesis on the trend (level, ramp, curve, drift, the corner of a fade,
a lamp switched on) is a Gaussian process, and gives its own linear estimate of the flicker. The estimates are averaged
by how well each hypothesis explains the window. So a steady shot is averaged over all of the window, and a fade
keeps its corners.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from reelwright.restoration.flicker.spans import Spans, ranked_among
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
# A smaller weight would be slow for a CPU to multiply.
NEGLIGIBLE = 1e-12


@dataclass(frozen=True)
class Hypotheses:
    """For each picture's window, seen as its n steps from the first on. Shorter windows are padded with zeros."""

    triangles: Tensor
    """(T, hypotheses, n (n + 1) / 2): the steps' inverse covariance for flicker of variance 1, folded in half."""
    estimators: Tensor
    """(T, hypotheses, n): the weights that give the picture's flicker from the steps."""
    scores: Tensor
    """(T, 2, hypotheses): log prior minus half the log determinant of the covariance, with events and without."""

    def flicker(self, steps: Tensor, groups: Tensor, spans: Spans) -> tuple[Tensor, Tensor]:
        """The flicker (T, planes, terms) in the `steps` (T, planes, terms, n), and the chance of a `STRAIGHT` trend.

        The terms of each of the `groups` (groups, terms) share one hypothesis and one scale, which is integrated out.
        Only the first group, the exposure, has fades and jumps, and that chance is its own.
        """
        steps, count, terms = spans.from_first(steps), spans.count[..., None] - 1, groups.sum(1, keepdim=True)
        products = ((groups[:, None] * steps.mT[:, :, None]).flatten(2, 3) @ steps).unflatten(2, (len(groups), -1))
        products = products.flatten(3).index_select(3, _triangle(steps.shape[3], steps.device))
        energy = (products.flatten(1, 2) @ self.triangles.mT).unflatten(1, products.shape[1:3]) / (terms * count)
        evidence = energy.clamp_(min=0).add_(QUIET**2).log_().mul_(count / -2)
        evidence[:, :, :1] += self.scores[:, None, :1]
        evidence[:, :, 1:] += self.scores[:, None, 1:]
        # The terms of one picture are far from independent, so they vote as the root of their number.
        weights = functional.threshold(torch.softmax(evidence * terms.sqrt(), 3), NEGLIGIBLE, 0)
        estimators = groups.T @ (weights.flatten(1, 2) @ self.estimators).unflatten(1, weights.shape[1:3])
        return (estimators * steps).sum(3), weights[:, :, 0, :STRAIGHT].sum(2, keepdim=True)


def hypotheses(windows: Sequence[range], most_steps: int, device: torch.device) -> list[Tensor]:
    """The parts of `Hypotheses`, for pictures whose windows hold these offsets."""
    tables = [_padded(len(window) - 1, most_steps, device) for window in windows]
    own = [(table[0], table[1][-window.start], table[2]) for window, table in zip(windows, tables, strict=True)]
    return [torch.stack(part) for part in zip(*own, strict=True)]


@tensor_cache(4)
def _triangle(count: int, device: torch.device) -> Tensor:
    rows, columns = torch.tril_indices(count, count, device=device)
    return rows * count + columns


@tensor_cache(64)
def _padded(count: int, most_steps: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    triangles, estimators, scores = (torch.from_numpy(array).float() for array in _tables(count))
    missing = (most_steps > count) and len(_padded(most_steps, most_steps, device)[0]) - len(triangles)
    return (
        functional.pad(triangles, (0, most_steps * (most_steps + 1) // 2 - triangles.shape[1], 0, missing)).to(device),
        functional.pad(estimators, (0, most_steps - count, 0, missing)).contiguous().to(device),
        functional.pad(scores, (0, missing), value=IMPOSSIBLE).to(device),
    )


def _tables(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For windows of `count` steps. The estimators are for each position in it."""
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
    return triangles, np.concatenate(estimators).swapaxes(0, 1), np.concatenate(scores, 1)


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


def roughness(steps: Tensor, groups: Tensor, spans: Spans) -> Tensor:
    """(T, planes, groups): the deviation of the flicker in the `steps`, blind to smooth curves and to single events."""
    jolts, count = groups @ steps.diff(n=2).square_(), spans.count - 3
    # For white flicker two thirds of the third differences are under 4.3 deviations.
    rank = (count * (2 / 3) + 0.01).minimum(count - 5).clamp_(min=0)
    return ranked_among(jolts, spans.runs(4)[:, None], rank[..., None])[..., 0].sqrt_().div_(4.3)
