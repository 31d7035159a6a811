"""The level of flicker that stays within bounds.

The mean of N pictures misses their true exposure by 1/√N of the flicker. If that scatters evenly between two bounds,
as in the model of Fulari et al., the bounds give it to about 1/N. So a flat-topped distribution is weighed against a
Gaussian, each around straight lines of many levels and slopes.
"""

import math

import numpy as np
import torch
from torch import Tensor

from reelwright.compiled import dot, f32, kernel
from reelwright.restoration.flicker.trust import trust_above
from reelwright.tensor_cache import tensor_cache

# The flat-topped distribution is exp(-|x|^POWER). Its soft edges allow for the error of the chain.
POWER = 16
# In standard errors of a least-squares line: the levels that are tried, and the slopes.
LINES = np.linspace(-3, 3, 25, dtype=f32)
# In the same errors. A slope's prior falls by e over this.
USUAL_SLOPE = 0.5
# In pictures. A beat, as of a shutter, may be lopsided, and its mean is accurate anyway. Periods up to this are sought.
LONGEST_BEAT = 6
# Kurtosis less squared skew less 1 is 0 for two levels, which may be lopsided too, and 0.8 for an even scatter.
# The bounds count not at all up to this, and in full from twice this.
TWO_LEVELS = 0.15
# Keeps the logarithms finite where nothing flickers.
TINY = 1e-6


def bounded_exposure(exposures: Tensor, position: int) -> tuple[Tensor, Tensor]:
    """The trend of the `exposures` at `position` if their flicker is bounded, and the odds that it is."""
    count, mean, deviation = len(exposures), exposures.mean(), exposures.std(correction=0) + TINY
    scatter, (lines, priors) = (exposures - mean) / deviation, _lines(count, exposures.device)
    squares = (scatter - lines).square()
    gaussian = priors + _normaliser(2, count) - count / 2 * (squares.sum(1) + TINY).log()
    bounded = priors + _normaliser(POWER, count) - count / POWER * (squares.pow(POWER // 2).sum(1) + TINY).log()
    periods = range(1, min(LONGEST_BEAT, count // 2) + 1)
    echo = torch.stack([(scatter[period:] * scatter[:-period]).sum() for period in periods]).abs().max() / count
    beating = -count / 2 * (1 - echo.square() + TINY).log() - math.log(len(periods))
    spread = trust_above(scatter.pow(4).mean() - scatter.pow(3).mean().square() - 1, TWO_LEVELS)
    odds = spread * (bounded.logsumexp(0) - gaussian.logsumexp(0)).clamp(max=20).exp() * torch.sigmoid(-beating)
    return mean + deviation * (bounded.softmax(0) * lines[:, position]).sum(), odds


@tensor_cache(64)
def _lines(count: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """(lines, count) in deviations of the flicker, and the log prior of each."""
    levels, slopes = torch.cartesian_prod(torch.from_numpy(LINES), torch.from_numpy(LINES)).to(device).T
    times = (torch.arange(count, device=device) - (count - 1) / 2) * (math.sqrt(12) / count)
    return (levels[:, None] + slopes[:, None] * times) / math.sqrt(count), -slopes.abs() / USUAL_SLOPE


@kernel
def _normaliser(power: int, count: int) -> float:
    """Of the log likelihood of `count` values, once the distribution's width is integrated out."""
    return count * (math.log(power) - math.lgamma(1 / power)) + math.lgamma(count / power) - math.log(power)


@kernel
def bounded_exposure_of(exposures: np.ndarray, position: int) -> tuple[float, float]:
    """`bounded_exposure`, for kernels."""
    count, mean = len(exposures), exposures.mean()
    deviation = exposures.std() + TINY
    scatter, third, fourth = np.empty(count, f32), 0.0, 0.0
    for time in range(count):
        scatter[time] = (exposures[time] - mean) / deviation
        third, fourth = third + scatter[time] ** 3 / count, fourth + scatter[time] ** 4 / count
    spread = min((fourth - third**2 - 1) / TWO_LEVELS - 1, 1.0)
    if spread <= 0:  # as for steady pictures, whose likelihood would overflow
        return mean, 0.0
    gaussian = bounded = level = echo = 0.0
    per_error, advantage = f32(count**-0.5), _normaliser(POWER, count) - _normaliser(2, count)
    for slope in LINES:
        squares, powers = np.full(len(LINES), TINY, f32), np.full(len(LINES), TINY, f32)
        rise, prior = f32(slope * math.sqrt(12) / count) * per_error, -abs(slope) / USUAL_SLOPE
        for time in range(count):
            rest = scatter[time] - rise * f32(time - (count - 1) / 2)
            for line in range(len(LINES)):
                square = (rest - LINES[line] * per_error) ** 2
                squares[line] += square
                powers[line] += max(square, f32(0.01)) ** (POWER // 2)  # smaller ones would be slow to multiply
        for line in range(len(LINES)):
            gaussian += math.exp(prior - count / 2 * math.log(squares[line]))
            weight = math.exp(prior + advantage - count / POWER * math.log(powers[line]))
            bounded += weight
            level += weight * (LINES[line] * per_error + rise * (position - (count - 1) / 2))
    periods = min(LONGEST_BEAT, count // 2)
    for period in range(1, periods + 1):
        echo = max(echo, abs(float(dot(scatter[period:], scatter[:-period]))) / count)
    beating = (1 - echo**2 + TINY) ** (-count / 2) / periods
    return mean + deviation * level / bounded, spread * min(bounded / gaussian, math.exp(20)) / (1 + beating)
