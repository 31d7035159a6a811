"""The chain of adjacent estimates: how a picture would look under the flicker of each picture in its window."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from reelwright.restoration.flicker.model import (
    EVEN_TERMS,
    GRID,
    RIDGE,
    TERMS,
    change,
    cosine_fields,
    cosines,
    gram_root,
    spectra,
    term_tones,
)
from reelwright.restoration.flicker.trend import hypotheses, roughness

# Terms that share a trend: the exposure, the grey scale's shape, broad unevenness, and fine unevenness.
GROUPS = (slice(0, 1), slice(1, EVEN_TERMS), slice(EVEN_TERMS, EVEN_TERMS + 9), slice(EVEN_TERMS + 9, len(TERMS)))
# In units. Flicker below this is what the estimate finds in steady footage; from twice this, all of it goes.
NO_FLICKER = 0.0005
# That floor rises by this much for each unit of the pairs' noise.
NOISE_SHARE = 0.1
# A correction larger than this many deviations of the shot's flicker is a flash or a lamp, and is kept.
LARGEST_CORRECTION = 7.0
# Film flickers all over. Where the calmest quarter of the frame varies by under this share of what the most restless
# does, the cause is in the scene, such as a flag or a lamp. From twice this share, all of the flicker goes.
EVERYWHERE = 0.15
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
        rows, columns = (cosines(side, coefficients.device)[:, PROBES] for side in GRID)
        return cls(log_gain, (rows.T @ spectra(coefficients[None])[:, 0] @ columns).flatten(1), noise.reshape(()))

    @classmethod
    def stacked(cls, steps: Sequence[Self]) -> Self:
        log_gains, fields, noises = zip(*((step.log_gain, step.fields, step.noise) for step in steps), strict=True)
        return cls(torch.stack(log_gains)[:, None], torch.stack(fields, 1), torch.stack(noises))


def at_probes(cells: Tensor) -> Tensor:
    return cells.unflatten(-1, GRID)[..., PROBES, PROBES].flatten(-2)


def trace(own: Tensor, steps: Step, position: int, luma: Tensor | None = None) -> Tensor:
    """(n + 1, probes): the values `own` of the picture at `position`, carried through the n stacked steps.

    Each step acts on the grey levels that the steps before it made, so the chain is found by repeated substitution.
    A chroma plane takes those from the traced `luma`.
    """
    log_gains = _chain(steps.log_gain, position)
    halfway = _halfway(log_gains).exp()
    history = own.expand(len(log_gains), -1)
    for _ in range(3):
        values = _halfway(history) * halfway
        added = change(steps.fields, values) if luma is None else change(steps.fields, _halfway(luma), values)
        history = own + _chain(added / halfway, position)
    return history * log_gains.exp()


def _chain(steps: Tensor, position: int) -> Tensor:
    total = torch.cat([torch.zeros_like(steps[:1]), steps.cumsum(0)])
    return total - total[position]


def _halfway(history: Tensor) -> Tensor:
    return (history[1:] + history[:-1]) / 2


def correction(history: Tensor, position: int, noise: Tensor, luma: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The coefficients that take the picture at `position` to the trend of its `history`, and their effect in units."""
    own = history[position]
    tones = term_tones(own[None]) if luma is None else term_tones(luma[position][None], own[None])
    design = tones * at_probes(cosine_fields(own.device))
    root = gram_root(design, torch.full_like(own, 1 / len(own))[None], own.new_full((1, len(TERMS)), RIDGE))[0]
    basis = torch.linalg.solve_triangular(root, design[0], upper=False) / len(own)
    effects = basis @ history.T
    # A steady fade is a straight line here, and a steep curve in the logarithm.
    plain_deviation = roughness(effects[:1].diff(dim=1))
    if luma is None:
        # Exposure is smoothed in the logarithm, and the rest at the picture's own exposure: a fade scales both.
        brightness = effects[0, position].clamp(min=0) + 1e-3
        exposure = (effects[0].clamp(min=0) + 1e-3) / brightness
        effects = torch.cat([brightness * exposure.log()[None], effects[1:] / exposure])
    floor = NO_FLICKER + NOISE_SHARE * noise.sort().values[len(noise) // 2]
    steps = effects.diff(dim=1)
    deviations = [roughness(steps[group]) for group in GROUPS]
    deviations[0] = torch.minimum(deviations[0], 2 * plain_deviation)
    presences = [(deviation / floor - 1).clamp(0, 1) for deviation in deviations]
    groups = zip(GROUPS, deviations, presences, strict=True)
    effect = -torch.cat([presence * _flicker(steps, group, position, size) for group, size, presence in groups])
    if luma is None:
        # The mean of a logarithm is too dark by half its variance.
        gain = (effect[0] / brightness + (deviations[0] * presences[0] / brightness) ** 2 / 2).exp()
        effect = torch.cat([(brightness * (gain - 1))[None], effect[1:] * gain])
    effect *= _everywhere(history)
    return torch.linalg.solve_triangular(root.T, effect[:, None], upper=True)[:, 0], effect.norm()


def _everywhere(history: Tensor) -> Tensor:
    unrest = (history.diff(n=2, dim=0).abs().mean(0) / (history.mean(0).abs() + 0.1)).sort().values
    calm, restless = unrest[len(unrest) // 4], unrest[len(unrest) * 19 // 20]
    return (calm / (EVERYWHERE * restless + 1e-9) - 1).clamp(0, 1)


def _flicker(steps: Tensor, group: slice, position: int, deviation: Tensor) -> Tensor:
    """One group's flicker at `position`. Only the exposure has fades and jumps."""
    own = steps[group]
    flicker = own @ hypotheses(own.shape[1], group.start == 0, own.device).weights(own, position)
    return flicker * (LARGEST_CORRECTION * deviation / (flicker.norm() + 1e-9)).clamp(max=1)
