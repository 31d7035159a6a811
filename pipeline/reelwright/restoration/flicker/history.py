"""The chain of adjacent estimates: how a picture would look under the flicker of each picture in its window."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from reelwright.compiled import HALF, ZERO, f32, kernel, twin
from reelwright.restoration.flicker.model import (
    BEND,
    BEND_FLOOR,
    GAIN,
    GRID,
    OFFSET,
    change,
    cosines,
    spectra,
)
from reelwright.tensor_cache import tensor_cache

# Of the substitution that traces a history.
ROUNDS = 3
PROBES = slice(0, None, 2)
"""The cells, each way, that the history is traced on."""


@dataclass(frozen=True)
class Step:
    """From one picture to the next, in one plane."""

    log_gain: Tensor
    fields: Tensor
    """(3, probes): each tone's field, for what that gain leaves."""
    noise: Tensor

    @classmethod
    def of(cls, log_gain: Tensor, coefficients: Tensor, noise: Tensor) -> Self:
        return cls(log_gain, spectra(coefficients).flatten(1) @ _probed_cosines(coefficients.device), noise.reshape(()))

    @classmethod
    def stacked(cls, steps: Sequence[Self]) -> Self:
        log_gains, fields, noises = zip(*((step.log_gain, step.fields, step.noise) for step in steps), strict=True)
        return cls(torch.stack(log_gains)[:, None], torch.stack(fields, 1), torch.stack(noises))


@tensor_cache(4)
def _probed_cosines(device: torch.device) -> Tensor:
    """(ORDERS², probes)"""
    return torch.kron(*(cosines(side, device)[:, PROBES].contiguous() for side in GRID))


def at_probes(cells: Tensor) -> Tensor:
    return cells.unflatten(-1, GRID)[..., PROBES, PROBES].flatten(-2)


def trace(own: Tensor, steps: Step, position: int, luma: Tensor | None = None) -> Tensor:
    """(n + 1, probes): the values `own` of the picture at `position`, carried through the n stacked steps.

    Each step acts on the grey levels that the steps before it made, so the chain is found by repeated substitution.
    A chroma plane takes those from the traced `luma`.
    """
    return _traced(own, steps.log_gain, steps.fields, position, luma)


def _traced_loops(
    own: np.ndarray, gains: np.ndarray, fields: np.ndarray, at: int, luma: np.ndarray | None
) -> np.ndarray:
    return _substitute(own, gains[:, 0], fields, at, fields[0, :0] if luma is None else luma)


@kernel
def _substitute(own: np.ndarray, gains: np.ndarray, fields: np.ndarray, position: int, luma: np.ndarray) -> np.ndarray:
    count, probes, chroma = len(gains), len(own), len(luma) > 0
    log_gains, chain = np.zeros(count + 1), np.zeros((count + 1, probes), f32)
    for step in range(count):
        log_gains[step + 1] = log_gains[step] + gains[step]
    for _ in range(ROUNDS):
        before, chain = chain, np.zeros((count + 1, probes), f32)
        for step in range(count):
            halfway = f32(np.exp((log_gains[step] + log_gains[step + 1]) / 2 - log_gains[position]))
            grey = luma[step : step + 2] if chroma else before[step : step + 2]
            gain, offset, bending = fields[GAIN, step], fields[OFFSET, step], fields[BEND, step]
            earlier, later, origin = before[step], before[step + 1], before[position]
            total, onward = chain[step], chain[step + 1]
            for at in range(probes):
                value = (own[at] + HALF * (earlier[at] + later[at]) - origin[at]) * halfway
                level = HALF * (grey[0, at] + grey[1, at]) if chroma else value
                bend = value if chroma else np.sqrt(max(level, ZERO) + f32(BEND_FLOOR))
                onward[at] = total[at] + (offset[at] + gain[at] * level + bending[at] * bend) / halfway
    history = np.empty((count + 1, probes), f32)
    for step in range(count + 1):
        exposure = f32(np.exp(log_gains[step] - log_gains[position]))
        for at in range(probes):
            history[step, at] = (own[at] + (chain[step, at] - chain[position, at])) * exposure
    return history


@twin(_traced_loops)
def _traced(own: Tensor, gains: Tensor, fields: Tensor, position: int, luma: Tensor | None) -> Tensor:
    log_gains = _chain(gains, position)
    halfway = _halfway(log_gains).exp()
    history = own.expand(len(log_gains), -1)
    for _ in range(ROUNDS):
        values = _halfway(history) * halfway
        added = change(fields, values) if luma is None else change(fields, _halfway(luma), values)
        history = own + _chain(added / halfway, position)
    return history * log_gains.exp()


def _chain(steps: Tensor, position: int) -> Tensor:
    total = torch.cat([torch.zeros_like(steps[:1]), steps.cumsum(0)])
    return total - total[position]


def _halfway(history: Tensor) -> Tensor:
    return (history[1:] + history[:-1]) / 2
