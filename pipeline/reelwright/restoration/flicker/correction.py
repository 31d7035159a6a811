"""From the pictures' histories to the coefficients that take their flicker out."""

from itertools import pairwise

import torch
from torch import Tensor

from reelwright.motion.warp import ranked
from reelwright.restoration.flicker.bounds import bounded_exposure
from reelwright.restoration.flicker.history import at_probes
from reelwright.restoration.flicker.light import firelight, without_flashes
from reelwright.restoration.flicker.model import EVEN_TERMS, RIDGE, TERMS, cosine_fields, term_tones, tones, whiteners
from reelwright.restoration.flicker.spans import Spans, ranked_among
from reelwright.restoration.flicker.trend import Hypotheses, roughness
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
UNACCOMPANIED, ACCOMPANIED = 3.0, 1.0
# A correction is held to this many deviations of the flicker from one picture to the next. A swell reaches about ten.
LARGEST_CORRECTION = 16.0
# Film flickers all over. Where the calmest quarter of the frame varies by under this share of what the most restless
# does, the cause is in the scene, such as a flag or a lamp. From twice this share, all of the flicker goes.
EVERYWHERE = 0.15


def correction(history: Tensor, noise: Tensor, spans: Spans, trends: Hypotheses, yuv: bool) -> tuple[Tensor, ...]:
    """The coefficients (T, planes, terms) that take each picture to its trend, and their size in units.

    Third is the share (T,) that was held back as firelight. `noise` (T, planes, 2 reach) is that of each step.
    """
    middle, (fields, weight, ridge, groups) = history.shape[2] // 2, _constants(history.device)
    exposed = _exposed(history.shape[1], yuv, history.device)
    history, flash = without_flashes(history, spans, 1 if yuv else history.shape[1])
    design = term_tones(*tones(history[:, :, middle], yuv)).mul_(fields)
    white = whiteners((design @ design.mT).mul_(weight), ridge)
    effects = white @ (design @ history.mT).mul_(weight)
    plain = effects[:, :, 0]
    # Exposure is smoothed in the logarithm, and the rest at the picture's own exposure: a fade scales both.
    exposure = plain.clamp(min=0).add_(1e-3)
    brightness = exposure[..., middle, None]
    exposure = (exposure / brightness).where(exposed, 1)
    logarithm = (brightness * exposure.log()).where(exposed, plain)
    steps = torch.cat([logarithm[:, :, None], effects[:, :, 1:] / exposure[:, :, None]], 2).diff()
    deviations = roughness(steps, groups, spans)
    # A steady fade is a straight line in the plain exposure, and a steep curve in the logarithm.
    deviations[..., :1].clamp_(max=2 * roughness(plain.diff()[:, :, None], groups[:1, :1], spans))
    presences = _presences(deviations, noise, spans, exposed)
    flicker, straight = trends.flicker(steps, groups, spans)
    shares = (
        (LARGEST_CORRECTION * deviations / (flicker.square() @ groups.T).sqrt_().add_(1e-9))
        .clamp_(max=1)
        .mul_(presences)
    )
    effect = flicker.mul_(shares @ groups).neg_()
    # The mean of a logarithm is too dark by half its variance.
    gain = (
        (effect[..., :1] / brightness)
        .add_((deviations * presences)[..., :1].div_(brightness).square_(), alpha=0.5)
        .exp_()
    )
    bounded, odds = bounded_exposure(exposure[:, : 1 if yuv else None], spans)
    odds = odds * straight
    gain.lerp_(bounded, shares[..., :1] * odds / (1 + odds))
    effect = torch.cat([brightness * (gain - 1), effect[..., 1:] * gain], 2).where(exposed, effect)
    effect *= _everywhere(history, spans) * ~flash
    fire = effect.new_zeros(len(effect), 1, 1)
    if history.shape[1] == 3:
        fire = firelight(history[:, :, middle], steps, brightness, spans, yuv)
        effect *= 1 - fire
    return (effect[:, :, None] @ white)[:, :, 0], effect.norm(dim=2), fire.flatten()


def _presences(deviations: Tensor, noise: Tensor, spans: Spans, exposed: Tensor) -> Tensor:
    """(T, planes, groups): from 0 where the deviation is the estimate's own noise, to 1."""
    floor = ranked_among(noise, spans.runs(2), (spans.count - 1) / 2).mul_(NOISE_SHARE).add_(NO_FLICKER)
    first = trust_above(deviations[..., :1], floor)
    floor = floor * (first * (ACCOMPANIED - UNACCOMPANIED)).add_(UNACCOMPANIED).where(exposed, 1)
    return torch.cat([first, trust_above(deviations[..., 1:], floor)], 2)


def _everywhere(history: Tensor, spans: Spans) -> Tensor:
    unrest = spans.runs(3)[:, None].float() @ history.diff(n=2, dim=2).abs_()
    level = (spans.present[:, None].float() @ history).div_(spans.count[..., None])
    unrest /= level.abs_().add_(0.1)
    return trust_above(ranked(unrest, 0.25), ranked(unrest, 0.95).mul_(EVERYWHERE).add_(1e-9))


@tensor_cache(4)
def _exposed(planes: int, yuv: bool, device: torch.device) -> Tensor:
    """(planes, 1): those that scale with the light, as chroma does not."""
    return torch.arange(planes, device=device)[:, None] < (1 if yuv else planes)


@tensor_cache(4)
def _constants(device: torch.device) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The terms' fields at the probes, each probe's weight, the ridge, and (groups, terms) with 1 for a member."""
    fields, terms = at_probes(cosine_fields(device)), torch.eye(len(TERMS), device=device)
    groups = torch.stack([terms[first:stop].sum(0) for first, stop in GROUPS])
    return fields, fields.new_full((), 1 / fields.shape[1]), fields.new_full((), RIDGE), groups
