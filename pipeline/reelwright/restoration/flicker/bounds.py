"""The level of flicker that stays within bounds.

The mean of N pictures misses their true exposure by 1/√N of the flicker. If that scatters evenly between two bounds,
as in the model of Fulari et al., the bounds give it to about 1/N. So a flat-topped distribution is weighed against a
Gaussian, each around straight lines of many levels and slopes.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from reelwright.restoration.flicker.spans import Spans
from reelwright.restoration.flicker.trust import trust_above
from reelwright.tensor_cache import tensor_cache

# The flat-topped distribution is exp(-|x|^POWER). Its soft edges allow for the error of the chain.
POWER = 16
# In standard errors of a least-squares line: the levels that are tried, and the slopes.
LINES = -3, 3, 25
# In the same errors. A slope's prior falls by e over this.
USUAL_SLOPE = 0.5
# In pictures. A beat, as of a shutter, may be lopsided, and its mean is accurate anyway. Periods up to this are sought.
LONGEST_BEAT = 6
# Kurtosis less squared skew less 1 is 0 for two levels, which may be lopsided too, and 0.8 for an even scatter.
# The bounds count not at all up to this, and in full from twice this.
TWO_LEVELS = 0.15
# Keeps the logarithms finite where nothing flickers.
TINY = 1e-6


def bounded_exposure(exposures: Tensor, spans: Spans) -> tuple[Tensor, Tensor]:
    """For windows (T, planes, 2 reach + 1): the trend at the middle if the flicker is bounded, and its odds."""
    count, mean = spans.count, spans.mean(exposures)
    deviation = spans.mean((exposures - mean).square_()).sqrt_().add_(TINY)
    scatter, (levels, slopes, priors) = (exposures - mean).div_(deviation).mul_(spans.present), _lines(mean.device)
    times = torch.arange(exposures.shape[2], device=mean.device).expand_as(spans.present)
    lines = torch.addcmul(levels, slopes, (times - spans.mean(times)).mul_(math.sqrt(12) / count)).mul_(count.rsqrt())
    squares = (scatter[:, :, None] - lines.mul_(spans.present)[:, None]).square_()
    gaussian = squares.sum(3).add_(TINY).log_().mul_(count / -2).add_(priors)
    # Smaller squares count for nothing, and would be slow for a CPU to multiply.
    bounded = (
        squares.clamp_(min=0.01)
        .square_()
        .square_()
        .square_()
        .sum(3)
        .add_(TINY)
        .log_()
        .mul_(count / -POWER)
        .add_(priors)
    )
    advantage = bounded.logsumexp(2, keepdim=True) - gaussian.logsumexp(2, keepdim=True) + _flat_normaliser(count)
    odds = _scattered(scatter, spans) * advantage.clamp_(max=20).exp_()
    middle = lines[:, None, :, exposures.shape[2] // 2]
    return mean.addcmul_(deviation, (bounded.softmax(2) * middle).sum(2, keepdim=True)), odds


def _scattered(scatter: Tensor, spans: Spans) -> Tensor:
    """From 0 for a beat or two levels, to 1."""
    length, periods = scatter.shape[2], (spans.count / 2).floor_().clamp_(max=LONGEST_BEAT)
    later = functional.pad(scatter, (0, LONGEST_BEAT))[..., 1:].unfold(2, length, 1)
    echo = (later * scatter[:, :, None]).sum(3).abs_().amax(2, keepdim=True).div_(spans.count)
    calm = (1 + TINY - echo.square_()).log_().mul_(spans.count / 2).add_(periods.log_()).sigmoid_()
    return calm * trust_above(spans.mean(scatter**4) - spans.mean(scatter**3).square_() - 1, TWO_LEVELS)


@tensor_cache(4)
def _lines(device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """The level and the slope of each line (lines, 1), and its log prior (lines,)."""
    levels, slopes = torch.cartesian_prod(*[torch.linspace(*LINES, device=device)] * 2).T
    return levels[:, None], slopes[:, None], -slopes.abs() / USUAL_SLOPE


def _flat_normaliser(count: Tensor) -> Tensor:
    """Of the log likelihood of `count` values, less a Gaussian's, once the distribution's width is integrated out."""
    each = math.log(POWER / 2) - math.lgamma(1 / POWER) + math.lgamma(1 / 2)
    return (count / POWER).lgamma_().sub_((count / 2).lgamma_()).add_(count, alpha=each).sub_(math.log(POWER / 2))
