"""Undoes frame blending: blur that comes of averaging each picture with its neighbours, as video processors do.

A mean of N pictures leaves every pixel's history without the frequencies k/N, and no real motion does that all over
the frame. Each account of the history is a Gaussian process. If one with a blend fits far better than all without, its
posterior mean is the sharp picture.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np

from reelwright.enhance.filters import detail
from reelwright.stages.picture import Picture
from reelwright.stages.stage import ShotFacts, Stage, windows

# The note on a picture that was parted from its neighbours.
UNBLENDED = "unblended"
# Pictures in a blend. An even number has no middle picture to go back to.
LENGTHS = (3, 5)
# A blend shows in no fewer pictures than this many more than its length.
SPARE_PICTURES = 4
# How much of a sharp pixel's value lasts from one picture to the next.
MEMORIES = (0.3, 0.6, 0.8, 0.95)
# In pictures: the deviations of the Gaussians that stand for slow, smooth motion.
SMOOTHNESS = (0.0, 0.5, 0.7, 1.0, 1.5)
# Variance that came after the blend, such as that of compression, as a share of the sharp picture's change.
NOISES = (0.001, 0.003, 0.01, 0.03, 0.1)
# In nats for each sample: how much better a blend must explain the history.
CLEAR_BLEND = 0.01
# Smooth motion can fit a blend's account too, but its spectrum only falls. A blend's rises again after the first
# missing frequency: by at least this factor, at this multiple of it.
CLEAR_REBOUND, REBOUND_AT = 1.25, 1.45
# Pixels whose histories are read.
PROBES = 20_000


@dataclass(frozen=True)
class Accounts:
    """For windows of n + 1 pictures, seen as their n steps."""

    lengths: np.ndarray
    """(accounts,): the pictures in the blend, or 1."""
    precisions: np.ndarray
    """(accounts, n, n)"""
    log_volumes: np.ndarray
    corrections: np.ndarray
    """(accounts, n + 1, n): the weights that give each sharp picture less the blended one from the steps."""


class Unblend(Stage):
    reach = 10

    def run(self, pictures: Iterator[Picture], shot: ShotFacts, wanted: range) -> Iterator[Picture]:
        for _, window in windows(((picture, _probes(picture)) for picture in pictures), shot, wanted, self.reach):
            picture, around = window[0][0], [picture for picture, _ in window.values()]
            weights = unblending_weights(np.stack([probes for _, probes in window.values()]), -min(window))
            for plane in range(picture.format.colour_planes if weights.any() else 0):
                values = picture.units(plane)
                for weight, other in zip(weights.tolist(), around, strict=True):
                    values.add_(other.units(plane), alpha=weight)
                picture = picture.with_units(plane, values).with_notes(**{UNBLENDED: 1.0})
            yield picture


def _probes(picture: Picture) -> np.ndarray:
    """Fine detail, which changes fastest and knows nothing of flicker."""
    step = math.ceil(math.sqrt(math.prod(picture.size) / PROBES))
    return detail(picture.luma())[::step, ::step].flatten().cpu().numpy().astype(np.float64)


def unblending_weights(histories: np.ndarray, position: int) -> np.ndarray:
    """How much of each picture of `histories` (pictures, pixels) to add to the one at `position`. 0 with no blend."""
    steps, none = np.diff(histories, axis=0), np.zeros(len(histories))
    if len(histories) < min(LENGTHS) + SPARE_PICTURES or not np.isfinite(steps).all() or not steps.any():
        return none
    accounts, products = _accounts(len(steps)), np.einsum("ip,jp->ij", steps, steps)
    misfits = np.einsum("aij,ij->a", accounts.precisions, products)
    costs = (np.log(misfits) + accounts.log_volumes / len(steps)) / 2 + CLEAR_BLEND * (accounts.lengths > 1)
    best = costs.argmin()
    length = accounts.lengths[best]
    if length == 1 or _power(products, REBOUND_AT / length) < CLEAR_REBOUND * _power(products, 1 / length):
        return none
    return -np.diff(accounts.corrections[best, position], prepend=0, append=0)


def _power(products: np.ndarray, frequency: float) -> float:
    """The pictures' spectrum from the products of their steps, by Capon's estimate, which keeps a notch deep."""
    wave = np.exp(2j * np.pi * frequency * np.arange(len(products)))
    steadied = products + 1e-9 * products.trace() * np.eye(len(products))
    return 1 / (wave.conj() @ np.linalg.solve(steadied, wave)).real / math.sin(math.pi * frequency) ** 2


@lru_cache(maxsize=16)
def _accounts(count: int) -> Accounts:
    """For windows of `count` steps."""
    margin = max(LENGTHS) // 2 + math.ceil(3 * max(SMOOTHNESS))
    times = np.arange(-margin, count + 1 + margin)
    apart, difference = np.abs(times[:, None] - times), np.diff(np.eye(count + 1), axis=0)
    lengths = (1, *(length for length in LENGTHS if length + SPARE_PICTURES <= count + 1))
    rows = []
    for length, memory, smoothness, noise in product(lengths, MEMORIES, SMOOTHNESS, NOISES):
        smoother = np.exp(-0.5 * (apart / (smoothness + 1e-9)) ** 2)
        scene = smoother @ memory**apart @ smoother
        scene /= 2 * (scene[margin, margin] - scene[margin, margin + 1])
        blend = (apart <= length // 2)[margin:-margin] / length
        seen = blend @ scene @ blend.T + noise * np.eye(count + 1)
        covariance = difference @ seen @ difference.T
        precision = np.linalg.inv(covariance)
        correction = (scene[margin:-margin] @ blend.T - seen) @ difference.T @ precision
        rows.append((length, precision, np.linalg.slogdet(covariance)[1], correction))
    return Accounts(*map(np.array, zip(*rows, strict=True)))
