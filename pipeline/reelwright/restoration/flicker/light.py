"""Changes of light that are the scene's own, and no flicker of the film: flashes, and fire."""

import torch
from torch import Tensor
from torch.nn import functional

from reelwright.restoration.flicker.model import EVEN_TERMS
from reelwright.restoration.flicker.spans import Spans, ranked_among
from reelwright.restoration.flicker.trust import trust_above

# Two pictures do not match if the noise of their fit passes this, in units, and this many times the usual.
UNMATCHED, OVER_NOISE = 0.02, 8
# In pictures: the longest flash.
LONGEST_FLASH = 4
# In log exposure. A flash lies this far above its surroundings and the median, and a dark insert this far below.
FLASH, INSERT = 0.3, 0.7
# Both are rare: they stand out this many times as far as this share of the window's steps goes.
OVER_FLICKER, USUAL_SHARE = 7.5, 0.3
# Each of the next four begins to count at its value, and does so in full from twice that.
# As shares of the brightness: red less green and green less blue; and the colour that the grey level leaves open.
WARM, VARIED = 0.08, 0.012
# How much more a fire changes some parts of the picture than others, always the same, against its mean change.
NEAR_AND_FAR = 0.035
# The root mean square step of the log exposure.
FLAMES = 0.03


def matched_steps(noise: Tensor, spans: Spans) -> Tensor:
    """(T, 1, n): False for a step to a picture that shows something else, such as a title."""
    usual = ranked_among(noise[:, :1], spans.runs(2), (spans.count - 1) / 2)
    return noise[:, :1] < usual.mul_(OVER_NOISE).clamp_(min=UNMATCHED)


def without_flashes(history: Tensor, spans: Spans, planes: int) -> tuple[Tensor, Tensor]:
    """The `history` with the picture before each flash or insert in its place; and (T, 1, 1) which pictures are one.

    The first `planes` tell the brightness.
    """
    exposure = history[:, :planes].mean((1, 3)).clamp_(min=0).add_(0.01).log_()[:, None]
    both = torch.cat([exposure, -exposure], 1).where(spans.present, -torch.inf)
    reach = LONGEST_FLASH // 2
    lowest = -functional.max_pool1d((-both).where(spans.present, -torch.inf), 2 * reach + 1, 1, reach)
    above = both - functional.max_pool1d(lowest.where(spans.present, -torch.inf), 2 * reach + 1, 1, reach)
    usual = ranked_among(exposure.diff().abs_(), spans.runs(2), (spans.count - 1) * USUAL_SHARE).mul_(OVER_FLICKER)
    above = above.minimum(both - ranked_among(both, spans.present, (spans.count - 1) / 2))
    odd = (above[:, :1] > usual.clamp(min=FLASH)) | (above[:, 1:] > (2 * usual).clamp_(min=INSERT))
    times = torch.arange(history.shape[2], device=history.device)
    ordinary, last = spans.present & ~odd, len(times) - 1
    earlier, first = times.where(ordinary, -1).cummax(2).values, times.where(ordinary, last).amin(2, keepdim=True)
    places = earlier.maximum(first).where(odd, times)
    return history.gather(2, places[..., None].expand_as(history)), odd[..., last // 2, None]


def firelight(own: Tensor, steps: Tensor, brightness: Tensor, spans: Spans, yuv: bool) -> Tensor:
    """(T, 1, 1) from 0 to 1, for colour pictures `own` (T, 3, probes), and their terms' `steps` (T, 3, terms, n).

    Fire is warm, and lights most what is near it. Film's flicker is even, or uneven in another way in each picture.
    """
    steps = steps[:, 0] * spans.runs(2)
    exposure, uneven = steps[:, :1], steps[:, EVEN_TERMS:]
    energy = exposure.square().sum(2, keepdim=True).add_(1e-12)
    pattern = (uneven @ exposure.mT).div_(energy)
    # Steps that have nothing to do with the exposure would show about this much of a pattern by chance.
    chance = (uneven - pattern * exposure).square_().sum((1, 2), keepdim=True).div_(energy * spans.count).mul_(3)
    fixed = (pattern.square().sum(1, keepdim=True) - chance).clamp_(min=0).sqrt_()
    flames = (energy / spans.count).sqrt_().div_(brightness[:, :1])
    return _warm_colour(own, yuv) * trust_above(fixed, NEAR_AND_FAR) * trust_above(flames, FLAMES)


def _warm_colour(own: Tensor, yuv: bool) -> Tensor:
    """A tinted print is warm too, but its colour follows from its grey level. A faded one is red or magenta."""
    first, second, third = own.split(1, 1)
    if yuv:
        grey, colours = first, torch.cat([2.116 * third + 0.344 * second, -2.116 * second - 0.714 * third], 1)
    else:
        grey, colours = second, torch.cat([first - second, second - third], 1)
    level, mean = grey.mean(2, keepdim=True), colours.mean(2, keepdim=True)
    grey, colours, level = grey - level, colours - mean, level + 0.02
    followed = (colours @ grey.mT).div_((grey @ grey.mT).add_(1e-9))
    variety = colours.addcmul_(followed, grey, value=-1).square_().mean((1, 2), keepdim=True).sqrt_()
    return trust_above(mean.amin(1, keepdim=True) / level, WARM) * trust_above(variety / level, VARIED)
