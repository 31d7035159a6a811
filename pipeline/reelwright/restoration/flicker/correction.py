"""From a picture's history to the coefficients that take its flicker out."""

from functools import lru_cache

import torch
from torch import Tensor

from reelwright.restoration.flicker.history import at_probes
from reelwright.restoration.flicker.model import EVEN_TERMS, RIDGE, TERMS, cosine_fields, term_tones, whitener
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


def correction(history: Tensor, position: int, noise: Tensor, luma: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The coefficients that take the picture at `position` to the trend of its `history`, and their effect in units."""
    own = history[position]
    fields, weight, ridge, groups = _constants(own.device)
    design = (term_tones(own[None]) if luma is None else term_tones(luma[position][None], own[None]))[0] * fields
    white = whitener(design, weight, ridge)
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
    presences = (deviations / floor - 1).clamp_(0, 1)
    flicker = hypotheses(steps.shape[1], own.device).flicker(steps, groups, position)
    kept = (LARGEST_CORRECTION * deviations / ((groups @ flicker.square()).sqrt_() + 1e-9)).clamp_(max=1)
    effect = -flicker * ((presences * kept) @ groups)
    if luma is None:
        # The mean of a logarithm is too dark by half its variance.
        gain = (effect[0] / brightness + (deviations[0] * presences[0] / brightness) ** 2 / 2).exp()
        effect = torch.cat([(brightness * (gain - 1))[None], effect[1:] * gain])
    effect *= _everywhere(history)
    return effect @ white, effect.norm()


@lru_cache(maxsize=4)
def _constants(device: torch.device) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The terms' fields at the probes, each probe's weight, the ridge, and (groups, terms) with 1 for a member."""
    fields, terms = at_probes(cosine_fields(device)), torch.eye(len(TERMS), device=device)
    groups = torch.stack([terms[group].sum(0) for group in GROUPS])
    return fields, torch.full_like(fields[0], 1 / fields.shape[1]), torch.full_like(terms[0], RIDGE), groups


def _everywhere(history: Tensor) -> Tensor:
    unrest = (history.diff(n=2, dim=0).abs().mean(0) / (history.mean(0).abs() + 0.1)).sort().values
    calm, restless = unrest[len(unrest) // 4], unrest[len(unrest) * 19 // 20]
    return (calm / (EVERYWHERE * restless + 1e-9) - 1).clamp(0, 1)
