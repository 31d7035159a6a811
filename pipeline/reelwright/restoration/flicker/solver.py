"""FISTA for the flicker-and-blotch model, and LFISTA, which is the same few steps with learned parameters.

Both minimise equation 12 of Fulari et al.,

    ½ ‖change − Φ θ − Δ‖²_M + λ_Δ ‖Δ‖₁ + λ_θ ‖z‖₁ + ½ θᵀ R θ,      z = Lᵀ θ (see `whiteners`).

Given θ the best Δ is a soft threshold of the residual, so the gradient sees the residual clipped at λ_Δ.
The ridge R is ours: it keeps the fields flat where the pair shows little.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor, nn

from reelwright.restoration.flicker.model import (
    EVEN_TERMS,
    GRID,
    RIDGE,
    TERMS,
    Pairs,
    cosine_fields,
    cosines,
    stiffness,
    term_fields,
    term_tones,
    weighted_gram,
    whiteners,
)

# In units. A cell's residual beyond half an 8-bit level counts as a blotch, or as motion that was not followed.
BLOTCH_THRESHOLD = 0.002
# In units. A term that changes the picture by less than this is no flicker.
COEFFICIENT_THRESHOLD = 2e-5
# The ridge for each unit of a pair's noise variance and of a term's stiffness.
CAUTION = 2.0
LAYERS = 3


@dataclass(frozen=True)
class Problem:
    """Pairs in the coordinates z, where the gradient's Lipschitz constant is 1."""

    change: Tensor
    """(N, 1, cells)"""
    weight: Tensor
    """(N, 1, cells), summing to 1."""
    tones: Tensor
    """(N, terms, cells)"""
    design: Tensor
    """(N, terms, cells): Φᵀ in the cosine basis."""
    whitener: Tensor
    """(N, terms, terms): θ = z @ whitener."""
    ridge: Tensor
    """(N, 1, terms)"""

    @classmethod
    def of(cls, pairs: Pairs) -> Self:
        tones = term_tones(pairs.level, pairs.bend)
        return cls._weighted(pairs.change, pairs.weight, pairs.noise, tones, tones * cosine_fields(tones.device))

    def anew(self, change: Tensor, weight: Tensor, noise: Tensor) -> Self:
        """With these in place of the pairs' own."""
        return self._weighted(change, weight, noise, self.tones, self.design)

    @classmethod
    def _weighted(cls, change: Tensor, weight: Tensor, noise: Tensor, tones: Tensor, design: Tensor) -> Self:
        weight = (weight / weight.sum(1, keepdim=True).add_(1e-3))[:, None]
        ridge = (noise.square() * stiffness(tones.device)).mul_(CAUTION).add_(RIDGE)[:, None]
        whitener = whiteners(weighted_gram(tones[:, :EVEN_TERMS], weight), ridge)
        return cls(change[:, None], weight, tones, design, whitener, ridge)

    def residual(self, theta: Tensor) -> Tensor:
        return torch.baddbmm(self.change, theta, self.design, alpha=-1)

    def coefficients(self, z: Tensor) -> Tensor:
        """θ (N, terms)."""
        return (z @ self.whitener)[:, 0]

    def cost(self, z: Tensor) -> Tensor:
        """(N,): the objective at z with its best Δ."""
        theta = z @ self.whitener
        size = self.residual(theta).abs()
        inlier = size.clamp(max=BLOTCH_THRESHOLD)
        misfit = (self.weight * inlier * (size - inlier / 2)).sum((1, 2))
        return misfit + COEFFICIENT_THRESHOLD * z.abs().sum((1, 2)) + (self.ridge * theta**2).sum((1, 2)) / 2


@dataclass(frozen=True)
class Layer:
    step: Tensor | float
    blotch_threshold: Tensor | float
    coefficient_threshold: Tensor | float
    momentum: Tensor | float


def soft_threshold(values: Tensor, threshold: Tensor | float) -> Tensor:
    return values - _clip(values, threshold)


def _clip(values: Tensor, bound: Tensor | float) -> Tensor:
    return values.clamp(-bound, bound)  # type: ignore[arg-type]


def iterate(problem: Problem, analysis: Tensor, layers: Iterable[Layer]) -> Tensor:
    """Algorithm 1: gradient step, soft threshold, momentum. `analysis` stands for Φᵀ. Returns z (N, 1, terms)."""
    z = ahead = problem.change.new_zeros(len(problem.change), 1, len(TERMS))
    for layer in layers:
        theta = ahead @ problem.whitener
        residual = _clip(problem.residual(theta), layer.blotch_threshold)
        descent = ((residual * problem.weight) @ analysis.mT).addcmul(
            problem.ridge, theta, value=-1
        ) @ problem.whitener.mT
        before, z = z, soft_threshold(ahead + layer.step * descent, layer.coefficient_threshold)
        ahead = z + layer.momentum * (z - before)
    return z


def fista(problem: Problem, iterations: int) -> Tensor:
    """The reference solver: Beck and Teboulle's momentum, with the step 1 / Lipschitz constant."""
    layers, t = [], 1.0
    for _ in range(iterations):
        before, t = t, (1 + math.sqrt(1 + 4 * t * t)) / 2
        layers.append(Layer(1.0, BLOTCH_THRESHOLD, COEFFICIENT_THRESHOLD, (before - 1) / t))
    return iterate(problem, problem.design, layers)


class Lfista(nn.Module):
    """FISTA unrolled, with a learned analysis basis and a step, two thresholds and a momentum for each layer."""

    def __init__(self, layers: int = LAYERS) -> None:
        super().__init__()
        host = torch.device("cpu")
        self.rows = nn.Parameter(cosines(GRID[0], host).clone())
        self.columns = nn.Parameter(cosines(GRID[1], host).clone())
        self.log_steps = nn.Parameter(torch.zeros(layers, len(TERMS)))
        self.log_blotch_thresholds = nn.Parameter(torch.linspace(3, 0, layers) + math.log(BLOTCH_THRESHOLD))
        self.log_coefficient_thresholds = nn.Parameter(torch.full((layers, 1), math.log(COEFFICIENT_THRESHOLD)))
        self.momenta = nn.Parameter(torch.zeros(layers))

    @classmethod
    def from_metadata(cls, metadata: Mapping[str, str]) -> Self:
        return cls(int(metadata["layers"]))

    def unrolled(self, tones: Tensor) -> tuple[Tensor, list[Layer]]:
        """What `iterate` needs, for any problem with these tones."""
        thresholds = self.log_blotch_thresholds.exp(), self.log_coefficient_thresholds.exp()
        layers = map(Layer, self.log_steps.exp(), *thresholds, self.momenta)
        return tones * term_fields(self.rows, self.columns), list(layers)

    def forward(self, problem: Problem) -> Tensor:
        return iterate(problem, *self.unrolled(problem.tones))
