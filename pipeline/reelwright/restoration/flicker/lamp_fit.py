"""The mixing model: each pixel's steps as its own shares of a few signals that the whole frame has in common."""

from dataclasses import dataclass

import torch
from torch import Tensor

from reelwright.motion.warp import Size, box_blur, resize, size_of
from reelwright.restoration.flicker.pair_fields import Steps

# A step that misses the model by this flicker strength, a gain of 4%, is half taken for dirt or wrong motion.
OUTLIER = 0.02
REWEIGHTINGS = 2
# The weight of evidence that halves a share. Where nothing could be measured, nothing is corrected.
RIDGE = 0.002
# In flicker strength. Larger steps count for no more in the search for the signals, so that
# dirt or one fast thing cannot lead it.
LOUDEST = 0.01


@dataclass(frozen=True)
class Fit:
    shares: Tensor
    """(C, K, h, w)."""
    weight: Tensor
    """(T, h, w): the steps' weights, less for outliers."""
    unexplained: Tensor
    """(1, h, w), 0 to 1: the share of the steps that miss the model, or were not seen."""
    confidence: Tensor
    """(1, h, w), 0 to 1: near 0 where noise alone would give shares as large."""


def mix(signals: Tensor, shares: Tensor) -> Tensor:
    """Equation 7 of Pitié et al., for K sources: (T, K) and (C, K, h, w) -> (C, T, h, w)."""
    return (signals @ shares.flatten(2)).unflatten(2, size_of(shares))


def cell_means(strength: Tensor, weight: Tensor, cells: Size) -> Tensor:
    """(C, T, h, w) and (T, h, w) -> (C, T, *cells). A cell in which next to nothing was seen is 0."""
    return resize(strength * weight, cells) / (resize(weight, cells) + RIDGE)


def step_products(steps: Steps, cells: Size) -> Tensor:
    """(T, T): how alike the steps' fields are, apart from a steady drift. A common signal stands out in it."""
    fields = cell_means(_layer_mean(steps.strength)[None], steps.weight, cells)[0].flatten(1)
    fields = fields - fields.mean(0)
    trust = resize(steps.weight.mean(0, keepdim=True), cells).flatten()
    fields = fields * trust / (fields.square().mean(0).sqrt() + LOUDEST)
    return fields @ fields.T


def fit_shares(signals: Tensor, steps: Steps, radius: int, significance: float, counted: Tensor | int) -> Fit:
    """Robust least squares of every pixel's steps on `signals` (T, K), over the pixels within `radius` of it.

    `significance` is how many times chance a fit must explain to be trusted by half. `counted` steps have a weight.
    """
    count, size, weight = signals.shape[1], size_of(steps.weight), steps.weight
    products = (signals[:, :, None] * signals[:, None]).flatten(1).T
    ridge = RIDGE * torch.eye(count, device=signals.device).view(-1, 1, 1)
    for _ in range(1 + REWEIGHTINGS):
        normal = box_blur((products @ weight.flatten(1)).view(-1, *size), radius) + ridge
        moments = box_blur((signals.T @ (weight * steps.strength).flatten(2)).view(-1, *size), radius)
        moments = moments.view(-1, count, *size)
        shares = _solve(normal.view(count, count, *size), moments.transpose(0, 1)).transpose(0, 1)
        missed = _layer_mean(mix(signals, shares).sub_(steps.strength).square_())
        weight = (missed + OUTLIER**2).reciprocal_().mul_(steps.weight).mul_(OUTLIER**2)
    totals = [weight.sum(0), steps.weight.sum(0), (weight * missed).sum(0)]
    kept, seen, noise = box_blur(torch.stack(totals), radius + 1)[:, None]
    explained = (shares * moments).sum(1).mean(0, keepdim=True).square()
    chance = (significance * count * noise / counted).square()
    return Fit(shares, weight, 1 - kept / (seen + RIDGE * counted), explained / (explained + chance + 1e-20))


def _layer_mean(values: Tensor) -> Tensor:
    return values[0] if len(values) == 1 else values.mean(0)


def _solve(matrix: Tensor, sides: Tensor) -> Tensor:
    """Gauss-Jordan at every pixel at once, (K, K, h, w) and (K, C, h, w): far faster than LAPACK on tiny systems."""
    system = torch.cat([matrix, sides], dim=1)
    for row in range(len(matrix)):
        pivot = system[row, row + 1 :] / system[row, row]
        system[:, row + 1 :] -= system[:, row, None] * pivot
        system[row, row + 1 :] = pivot
    return system[:, len(matrix) :]
