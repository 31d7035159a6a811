"""One pair's coefficients, by the shipped LFISTA or another."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from reelwright.compiled import clamp, dot, f32, kernel, twin
from reelwright.restoration.flicker.model import (
    RIDGE,
    TERM_TONES,
    Pairs,
    cosine_fields,
    design_of,
    shades_of,
    stiffness,
    term_fields,
    whiten,
)
from reelwright.restoration.flicker.solver import CAUTION, Lfista, Problem


def fit(solver: Lfista, pair: Pairs) -> tuple[Tensor, Tensor]:
    """θ (1, terms), and the residual (1, cells) that it leaves."""
    return _fit(solver, pair.level, pair.change, pair.weight, pair.noise, pair.colour)


def _fit_loops(
    solver: Lfista, level: np.ndarray, change: np.ndarray, weight: np.ndarray, noise: np.ndarray, colour: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    fields, analysis, stiff, layers = _constants(solver)
    shades = shades_of(level[0], level[0, :0] if colour is None else colour[0])
    ridge = RIDGE + CAUTION * noise[0] ** 2 * stiff
    return _unrolled(shades, change[0], weight[0] / (weight.sum() + 1e-3), ridge, fields, analysis, layers)


@lru_cache(maxsize=4)
def _constants(solver: Lfista) -> tuple[np.ndarray, ...]:
    """The last holds a row for each layer: its steps, its two thresholds and its momentum."""
    host = torch.device("cpu")
    logarithms = solver.log_steps, solver.log_blotch_thresholds, solver.log_coefficient_thresholds
    layers = torch.column_stack([*(part.exp() for part in logarithms), solver.momenta])
    parts = cosine_fields(host), term_fields(solver.rows, solver.columns), stiffness(host), layers
    return tuple(part.numpy() for part in parts)


@kernel
def _unrolled(
    shades: np.ndarray,
    change: np.ndarray,
    weight: np.ndarray,
    ridge: np.ndarray,
    fields: np.ndarray,
    analysis: np.ndarray,
    layers: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    terms, cells = fields.shape
    design, pull = design_of(shades, fields), np.empty((len(shades), cells), f32)
    whitener = whiten(design, weight, ridge)
    z, ahead, gradient = np.zeros(terms, f32), np.zeros(terms, f32), np.empty(terms, f32)
    for layer in layers:
        blotch, least, momentum = layer[terms], layer[terms + 1], layer[terms + 2]
        theta, residual = _explained(ahead, whitener, design, change)
        for tone in range(len(shades)):
            for cell in range(cells):
                pull[tone, cell] = clamp(residual[cell], -blotch, blotch) * weight[cell] * shades[tone, cell]
        for term in range(terms):
            gradient[term] = dot(pull[TERM_TONES[term]], analysis[term]) - ridge[term] * theta[term]
        for term in range(terms):
            moved = ahead[term] + layer[term] * dot(gradient, whitener[term])
            before, z[term] = z[term], moved - clamp(moved, -least, least)
            ahead[term] = z[term] + momentum * (z[term] - before)
    theta, residual = _explained(z, whitener, design, change)
    return theta.reshape(1, -1), residual.reshape(1, -1)


@kernel
def _explained(z: np.ndarray, whitener: np.ndarray, design: np.ndarray, change: np.ndarray) -> tuple[np.ndarray, ...]:
    theta, residual = np.zeros(len(z), f32), change.copy()
    for term in range(len(z)):
        for other in range(len(z)):
            theta[term] += z[other] * whitener[other, term]
        for cell in range(len(change)):
            residual[cell] -= theta[term] * design[term, cell]
    return theta, residual


@twin(_fit_loops)
def _fit(
    solver: Lfista, level: Tensor, change: Tensor, weight: Tensor, noise: Tensor, colour: Tensor | None
) -> tuple[Tensor, Tensor]:
    problem = Problem.of(Pairs(level, change, weight, noise, colour))
    theta = problem.coefficients(solver(problem))
    return theta, problem.residual(theta[:, None])[:, 0]
