"""From two adjacent pictures to what the solver fits."""

from dataclasses import replace

import torch
from torch import Tensor

from reelwright.motion.warp import box_blur, dilate, warp
from reelwright.picture import Link
from reelwright.restoration.flicker.model import GRID, Pairs, to_grid
from reelwright.restoration.trust import trust_below

# In units. Grey levels this near to black or white may be clipped, and then say nothing of the exposure.
BLACK_CLIP, WHITE_CLIP, CLIP_RAMP = 0.008, 0.97, 0.02
# In units. A pixel counts half where the two pictures differ in fine detail by this much.
DETAIL_MISMATCH = 0.025
# In units. A cell counts half where the first fit misses by this much.
CELL_MISFIT = 0.004
# In units. The noise that the first fit assumes: ample, so that it does not bend toward what went wrong.
FIRST_NOISE = 0.018
# In reduced pixels. A pixel counts half where it moves this far against the rest.
RESTLESS = 1.5
# In units. Keeps ratios of near-black cells finite.
RATIO_FLOOR = 0.004


def align(own: Tensor, neighbour: Tensor, link: Link, chroma: bool) -> list[tuple[Tensor, Pairs]]:
    """For each of the reduced planes, the log gain from `own` to `neighbour` and the pair with that gain taken out.

    Gains chain exactly in the logarithm, which leaves the linear model only small changes to explain.
    With `chroma`, the planes after the first take their grey level and weight from it, and have no gain of their own.
    """
    aligned = warp(neighbour, link.flow)
    trust = link.visible * _calm(link.flow)
    first = _brightness_pair(own[:1], aligned[:1], trust)
    if not chroma:
        rest = [_brightness_pair(a[None], b[None], trust) for a, b in zip(own[1:], aligned[1:], strict=True)]
        return [first, *rest]
    gain, luma = first
    sums = to_grid(torch.cat([own[1:], aligned[1:]]) * link.visible)
    before, after = (sums / (to_grid(link.visible) + 1e-6))[:, None].chunk(2)
    colours = zip(after - before, (before + after) / 2, strict=True)
    return [first, *((torch.zeros_like(gain), replace(luma, change=step, colour=own)) for step, own in colours)]


def _brightness_pair(own: Tensor, aligned: Tensor, visible: Tensor) -> tuple[Tensor, Pairs]:
    darkest, lightest = torch.minimum(own, aligned), dilate(torch.maximum(own, aligned), 1)
    unclipped = (torch.minimum(darkest - BLACK_CLIP, WHITE_CLIP - lightest) / CLIP_RAMP).clamp_(0, 1)
    weight = trust_below(_mismatch(own, aligned), DETAIL_MISMATCH).mul_(visible).mul_(unclipped)
    sums = to_grid(torch.cat([own * weight, aligned * weight, weight]))
    cell_weight = sums[2:]
    before, after = (sums[:2] / (cell_weight + 1e-9)).split(1)
    gain = ((sums[1].mean() + 1e-6) / (sums[0].mean() + 1e-6)).log()
    before, after = before * (gain / 2).exp(), after * (-gain / 2).exp()
    return gain, Pairs((before + after) / 2, after - before, cell_weight, gain.new_full((1, 1), FIRST_NOISE))


def _calm(flow: Tensor) -> Tensor:
    """Less for what moves against the rest of the picture: it turns to the light and casts shadows."""
    typical = flow[:, ::12, ::12].flatten(1).sort().values
    against = flow - typical[:, typical.shape[1] // 2, None, None]
    restless = box_blur(torch.hypot(*against)[None], 3)
    return trust_below(restless, RESTLESS)


def _mismatch(own: Tensor, aligned: Tensor) -> Tensor:
    """How much the pictures differ in fine detail, which flicker does not change once their contrasts are matched."""
    difference = aligned * ((own.mean() + RATIO_FLOOR) / (aligned.mean() + RATIO_FLOOR)) - own
    return box_blur((difference - box_blur(difference, 2)).abs_(), 1)


def remainder(pair: Pairs, residual: Tensor) -> Pairs:
    """What a first fit left, trusted less where it failed: on a blurred thing that flow lost, or on its shadow."""
    total, count = box_blur(torch.cat([residual.abs() * pair.weight, pair.weight]).view(2, *GRID), 1).flatten(1)
    misfit = total / (count + 1e-6)
    weight = pair.weight * trust_below(misfit, CELL_MISFIT)
    noise = ((misfit * weight).mean() + 1e-6) / (weight.mean() + 1e-6) ** 1.5
    return replace(pair, change=residual, weight=weight, noise=noise.clamp(max=1).view(1, 1))
