"""From a picture's history to the coefficients that take its flicker out."""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from reelwright.compiled import ONE, ZERO, clamp, dot, f32, kernel, ranked, twin
from reelwright.restoration.flicker.bounds import bounded_exposure, bounded_exposure_of
from reelwright.restoration.flicker.history import at_probes
from reelwright.restoration.flicker.model import (
    EVEN_TERMS,
    RIDGE,
    TERMS,
    cosine_fields,
    design_of,
    shades_of,
    term_tones,
    whiten,
    whiteners,
)
from reelwright.restoration.flicker.trend import flicker_of, hypotheses, roughness, roughness_of
from reelwright.restoration.flicker.trust import trust_above
from reelwright.tensor_cache import tensor_cache

# Terms that share a trend: the exposure, the grey scale's shape, broad unevenness, and fine unevenness.
GROUPS = tuple(pairwise((0, 1, EVEN_TERMS, EVEN_TERMS + 9, len(TERMS))))
# In units. Flicker below this is what the estimate finds in steady footage; from twice this, all of it goes.
NO_FLICKER = 0.0005
# That floor rises by this much for each unit of the pairs' noise.
NOISE_SHARE = 0.1
# Film's other terms flicker along with its exposure. So their floor is multiplied by these where the exposure is
# steady, and where it flickers.
UNACCOMPANIED, ACCOMPANIED = 3.0, 0.5
# A correction larger than this many deviations of the shot's flicker is a flash or a lamp, and is kept.
LARGEST_CORRECTION = 7.0
# Film flickers all over. Where the calmest quarter of the frame varies by under this share of what the most restless
# does, the cause is in the scene, such as a flag or a lamp. From twice this share, all of the flicker goes.
EVERYWHERE = 0.15


def correction(history: Tensor, position: int, noise: Tensor, luma: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The coefficients that take the picture at `position` to the trend of its `history`, and their effect in units."""
    coefficients, size = _correction(history, position, noise, luma)
    return coefficients, size.view(())


def _correction_loops(
    history: np.ndarray, position: int, noise: np.ndarray, luma: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    host, own = torch.device("cpu"), history[position]
    fields, weight, ridge, _ = (part.numpy() for part in _constants(host))
    design = design_of(shades_of(own, own[:0]) if luma is None else shades_of(luma[position], own), fields)
    trends = hypotheses(len(history) - 1, host).at(position)
    return _corrected(history, position, noise, luma is None, design, whiten(design, weight, ridge), trends)


@kernel
def _corrected(
    history: np.ndarray,
    position: int,
    noise: np.ndarray,
    exposed: bool,
    design: np.ndarray,
    white: np.ndarray,
    trends: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    (count, probes), terms = history.shape, len(design)
    effects, products, effect = np.empty((terms, count), f32), np.empty(terms, f32), np.empty(terms, f32)
    for time in range(count):
        for term in range(terms):
            products[term] = dot(design[term], history[time])
        for term in range(terms):
            effects[term, time] = dot(white[term], products) / f32(probes)
    plain_steps, brightness, gain = _steps(effects[:1]), max(effects[0, position], ZERO) + f32(1e-3), 1.0
    exposures = np.empty(count, f32)
    for time in range(count if exposed else 0):
        exposures[time] = (max(effects[0, time], ZERO) + f32(1e-3)) / brightness
        for term in range(1, terms):
            effects[term, time] /= exposures[time]
        effects[0, time] = brightness * np.log(exposures[time])
    steps, floor = _steps(effects), NO_FLICKER + NOISE_SHARE * ranked(noise, len(noise) // 2)
    for first, stop in GROUPS:
        deviation = roughness_of(steps[first:stop])
        if first == 0:
            deviation = min(deviation, 2 * roughness_of(plain_steps))
        presence = clamp(f32(deviation / floor - 1), ZERO, ONE)
        if first == 0 and exposed:
            floor *= UNACCOMPANIED + (ACCOMPANIED - UNACCOMPANIED) * presence
        flicker, straight = flicker_of(steps[first:stop], first == 0, *trends)
        kept = min(LARGEST_CORRECTION * deviation / (np.sqrt(dot(flicker, flicker)) + 1e-9), 1)
        for term in range(first, stop):
            effect[term] = -flicker[term - first] * presence * kept * gain
        if first == 0 and exposed:
            gain = np.exp(effect[0] / brightness + (deviation * presence / brightness) ** 2 / 2)
            bounded, odds = bounded_exposure_of(exposures, position)
            gain += presence * kept * (bounded - gain) * straight * odds / (1 + straight * odds)
            effect[0] = brightness * (gain - 1)
    coefficients, share = np.zeros(terms, f32), _everywhere_loops(history)
    for term in range(terms):
        for other in range(terms):
            coefficients[other] += share * effect[term] * white[term, other]
    return coefficients, np.full(1, share * np.sqrt(dot(effect, effect)), f32)


@kernel
def _steps(histories: np.ndarray) -> np.ndarray:
    steps = np.empty((len(histories), histories.shape[1] - 1), f32)
    for term in range(len(steps)):
        for time in range(steps.shape[1]):
            steps[term, time] = histories[term, time + 1] - histories[term, time]
    return steps


@twin(_correction_loops)
def _correction(history: Tensor, position: int, noise: Tensor, luma: Tensor | None) -> tuple[Tensor, Tensor]:
    own = history[position]
    fields, weight, ridge, groups = _constants(own.device)
    design = (term_tones(own[None]) if luma is None else term_tones(luma[position][None], own[None]))[0] * fields
    white = whiteners(design, weight, ridge)
    effects = white @ (design @ history.T) / len(own)
    plain = effects[:1]
    if luma is None:
        # Exposure is smoothed in the logarithm, and the rest at the picture's own exposure: a fade scales both.
        exposure = plain.clamp(min=0) + 1e-3
        brightness = exposure[0, position]
        exposure = exposure / brightness
        effects = torch.cat([brightness * exposure.log(), effects[1:] / exposure])
    steps = effects.diff(dim=1)
    deviations = roughness(steps, groups)
    # A steady fade is a straight line in the plain exposure, and a steep curve in the logarithm.
    deviations[:1].clamp_(max=2 * roughness(plain.diff(dim=1), groups[:1, :1]))
    floor = NO_FLICKER + NOISE_SHARE * noise.sort().values[len(noise) // 2]
    presences = trust_above(deviations, floor)
    if luma is None:
        floor = floor * (UNACCOMPANIED + (ACCOMPANIED - UNACCOMPANIED) * presences[0])
        presences[1:] = trust_above(deviations[1:], floor)
    flicker, straight = hypotheses(steps.shape[1], own.device).flicker(steps, groups, position)
    kept = (LARGEST_CORRECTION * deviations / ((groups @ flicker.square()).sqrt_() + 1e-9)).clamp_(max=1)
    effect = -flicker * ((presences * kept) @ groups)
    if luma is None:
        # The mean of a logarithm is too dark by half its variance.
        gain = (effect[0] / brightness + (deviations[0] * presences[0] / brightness) ** 2 / 2).exp()
        bounded, odds = bounded_exposure(exposure[0], position)
        gain += presences[0] * kept[0] * (bounded - gain) * straight * odds / (1 + straight * odds)
        effect = torch.cat([(brightness * (gain - 1))[None], effect[1:] * gain])
    effect *= _everywhere(history)
    return effect @ white, effect.norm()[None]


@tensor_cache(4)
def _constants(device: torch.device) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The terms' fields at the probes, each probe's weight, the ridge, and (groups, terms) with 1 for a member."""
    fields, terms = at_probes(cosine_fields(device)), torch.eye(len(TERMS), device=device)
    groups = torch.stack([terms[first:stop].sum(0) for first, stop in GROUPS])
    return fields, torch.full_like(fields[0], 1 / fields.shape[1]), torch.full_like(terms[0], RIDGE), groups


@kernel
def _everywhere_loops(history: np.ndarray) -> np.float32:
    count, probes = history.shape
    unrest, level = np.zeros(probes, f32), np.zeros(probes, f32)
    for time in range(count):
        for at in range(probes):
            level[at] += history[time, at]
    for time in range(count - 2):
        before, now, after = history[time], history[time + 1], history[time + 2]
        for at in range(probes):
            unrest[at] += abs((after[at] - now[at]) - (now[at] - before[at]))
    for at in range(probes):
        unrest[at] /= f32(count - 2) * (abs(level[at]) / f32(count) + f32(0.1))
    calm, restless = ranked(unrest, probes // 4), ranked(unrest, probes * 19 // 20)
    return clamp(calm / (f32(EVERYWHERE) * restless + f32(1e-9)) - ONE, ZERO, ONE)


def _everywhere(history: Tensor) -> Tensor:
    unrest = (history.diff(n=2, dim=0).abs().mean(0) / (history.mean(0).abs() + 0.1)).sort().values
    calm, restless = unrest[len(unrest) // 4], unrest[len(unrest) * 19 // 20]
    return trust_above(calm, EVERYWHERE * restless + 1e-9)
