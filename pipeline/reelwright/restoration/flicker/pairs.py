"""From adjacent pictures to what the solver fits, and the fit."""

import torch
from torch import Tensor

from reelwright.motion.flow import length
from reelwright.motion.links import Link
from reelwright.motion.warp import box_blur, dilate, median_flow, warp
from reelwright.restoration.flicker.even import even_where_hidden
from reelwright.restoration.flicker.model import Pairs, misfit_around, to_grid, tones
from reelwright.restoration.flicker.solver import Lfista, Problem, iterate
from reelwright.restoration.flicker.trust import trust_below

# In units. Grey levels this near to black or white may be clipped, and then say nothing of the exposure.
BLACK_CLIP, WHITE_CLIP, CLIP_RAMP = 0.008, 0.97, 0.02
# In units. A pixel counts half where the two pictures differ in fine detail by this much.
DETAIL_MISMATCH = 0.025
# In units. A cell counts half where the first fit misses by this much.
CELL_MISFIT = 0.006
# In units. The noise that the first fit assumes: ample, so that it does not bend toward what went wrong.
FIRST_NOISE = 0.018
# In reduced pixels. A pixel counts half where it moves this far against the rest.
RESTLESS = 1.5
# In units. Keeps ratios of near-black cells finite.
RATIO_FLOOR = 0.004
# Each fit holds back from unevenness, so each further one finds more of it, and knows better which cells to trust.
REFITS = 2


def align(own: Tensor, neighbour: Tensor, link: Link, yuv: bool) -> tuple[Tensor, Pairs]:
    """For reduced planes (T, planes, h, w), the log gain (T, planes) to `neighbour`, and the pairs without that gain.

    Gains chain exactly in the logarithm, which leaves the linear model only small changes to explain.
    Chroma takes its grey level and weight from the luma, and has no gain of its own.
    """
    aligned, lit = warp(neighbour, link.flow), slice(1 if yuv else None)
    weight = _weight(own[:, lit], aligned[:, lit]).mul_(_calm(link))
    weight = torch.cat([weight, link.visible, link.visible], 1) if yuv else weight
    before, after, weight = to_grid(torch.stack([own * weight, aligned * weight, weight]))
    gain = (after.mean(2, keepdim=True).add_(1e-6) / before.mean(2, keepdim=True).add_(1e-6)).log_()
    if yuv:
        gain[:, 1:].zero_()
    root, counted = (gain / 2).exp_(), weight + 1e-9
    before, after = before * root / counted, after / root / counted
    parts = *tones((before + after) / 2, yuv), after - before, weight[:, lit].expand_as(weight)
    level, bend, change, weight = (part.flatten(0, 1) for part in parts)
    return gain[..., 0], Pairs(level, bend, change, weight, torch.full_like(level[:, :1], FIRST_NOISE))


def _weight(own: Tensor, aligned: Tensor) -> Tensor:
    darkest, lightest = torch.minimum(own, aligned), dilate(torch.maximum(own, aligned), 1)
    unclipped = torch.minimum(darkest.sub_(BLACK_CLIP), WHITE_CLIP - lightest).div_(CLIP_RAMP).clamp_(0, 1)
    return trust_below(_mismatch(own, aligned), DETAIL_MISMATCH).mul_(unclipped)


def _calm(link: Link) -> Tensor:
    """Less than `visible` for what moves against the rest of the picture: it turns to the light and casts shadows."""
    against = link.flow - median_flow(link.flow, 12)
    return link.visible * trust_below(box_blur(length(against), 3), RESTLESS)


def _mismatch(own: Tensor, aligned: Tensor) -> Tensor:
    """How much the pictures differ in fine detail, which flicker does not change once their contrasts are matched."""
    first, second = (image.mean((2, 3), keepdim=True).add_(RATIO_FLOOR) for image in (own, aligned))
    difference = (aligned * (first / second)).sub_(own)
    return box_blur((difference - box_blur(difference, 2)).abs_(), 1)


def fit(solver: Lfista, pairs: Pairs, gain: Tensor) -> tuple[Tensor, Tensor]:
    """θ (N, terms), and the noise (N, 1) of what it leaves. `gain` (N, 1) is what `align` has taken out."""
    problem, noise = Problem.of(pairs), pairs.noise
    unrolled = solver.unrolled(problem.tones)
    total = theta = problem.coefficients(iterate(problem, *unrolled))
    for _ in range(REFITS):
        residual = problem.residual(theta[:, None])[:, 0]
        weight, noise = _retrusted(pairs.weight, residual)
        problem = problem.anew(residual, weight, noise)
        theta = problem.coefficients(iterate(problem, *unrolled))
        total = total + theta
    return even_where_hidden(pairs, gain, total, problem.residual(theta[:, None])[:, 0]), noise


def _retrusted(weight: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
    """A cell counts less where the last fit failed: on a blurred thing that flow lost, or on its shadow."""
    misfit = misfit_around(residual, weight)
    trust = weight * trust_below(misfit, CELL_MISFIT)
    missed, trusted = torch.stack([misfit * trust, trust]).mean(2, keepdim=True).add_(1e-6)
    return trust, (missed / trusted**1.5).clamp_(max=1)
