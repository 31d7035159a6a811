"""From two adjacent pictures to what the solver fits."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from reelwright.compiled import HALF, ONE, ZERO, clamp, dot, f32, kernel, total, twin
from reelwright.motion import loops
from reelwright.motion.warp import box_blur, dilate, median_flow, warp
from reelwright.restoration.flicker.model import GRID, Pairs, to_grid
from reelwright.restoration.flicker.trust import trust_below
from reelwright.stages.picture import Link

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


def align(own: Tensor, neighbour: Tensor, link: Link, chroma: bool) -> list[tuple[Tensor, Pairs]]:
    """For each of the reduced planes, the log gain from `own` to `neighbour` and the pair with that gain taken out.

    Gains chain exactly in the logarithm, which leaves the linear model only small changes to explain.
    With `chroma`, the planes after the first take their grey level and weight from it, and have no gain of their own.
    """
    aligned = warp(neighbour, link.flow)
    trust = _calm(link.flow, link.visible)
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
    cells = _cells if own.shape[1] < GRID[0] or own.shape[2] < GRID[1] else _cells_of_finer
    gain, level, change, weight = cells(own, aligned, visible)
    return gain.view(()), Pairs(level, change, weight, gain.new_full((1, 1), FIRST_NOISE))


def _cells_loops(own: np.ndarray, aligned: np.ndarray, visible: np.ndarray) -> tuple[np.ndarray, ...]:
    difference = aligned * ((own.mean() + RATIO_FLOOR) / (aligned.mean() + RATIO_FLOOR)) - own
    mismatch = loops.box_blur(np.abs(difference - loops.box_blur(difference, 2)), 1)
    images = own, aligned, visible, mismatch, loops.dilate(np.maximum(own, aligned), 1)
    weighted = _weighted(*(image.ravel() for image in images)).reshape(3, *own.shape[1:])
    sums = loops.shrink(weighted, *GRID).reshape(3, 1, -1)
    first, second = sums[:2].mean((1, 2)) + 1e-6
    before, after = sums[:2] / (sums[2] + 1e-9)
    root = np.sqrt(second / first)
    before, after = before * root, after / root
    return np.log(second / first)[None], HALF * (before + after), after - before, sums[2]


@kernel
def _weighted(
    own: np.ndarray, aligned: np.ndarray, visible: np.ndarray, mismatch: np.ndarray, lightest: np.ndarray
) -> np.ndarray:
    result = np.empty((3, len(own)), f32)
    first, second, weight = result[0], result[1], result[2]
    for at in range(len(own)):
        margin = min(min(own[at], aligned[at]) - f32(BLACK_CLIP), f32(WHITE_CLIP) - lightest[at])
        unclipped = clamp(margin * f32(1 / CLIP_RAMP), ZERO, ONE)
        weight[at] = visible[at] * unclipped / (ONE + mismatch[at] * mismatch[at] * f32(DETAIL_MISMATCH**-2))
    for at in range(len(own)):
        first[at], second[at] = own[at] * weight[at], aligned[at] * weight[at]
    return result


def _cells(own: Tensor, aligned: Tensor, visible: Tensor) -> tuple[Tensor, ...]:
    """The log gain, and the `level`, `change` and `weight` of `Pairs`."""
    darkest, lightest = torch.minimum(own, aligned), dilate(torch.maximum(own, aligned), 1)
    unclipped = (torch.minimum(darkest - BLACK_CLIP, WHITE_CLIP - lightest) / CLIP_RAMP).clamp_(0, 1)
    weight = trust_below(_mismatch(own, aligned), DETAIL_MISMATCH).mul_(visible).mul_(unclipped)
    sums = to_grid(torch.cat([own * weight, aligned * weight, weight]))
    cell_weight = sums[2:]
    before, after = (sums[:2] / (cell_weight + 1e-9)).split(1)
    gain = ((sums[1].mean() + 1e-6) / (sums[0].mean() + 1e-6)).log()
    before, after = before * (gain / 2).exp(), after * (-gain / 2).exp()
    return gain[None], (before + after) / 2, after - before, cell_weight


_cells_of_finer = twin(_cells_loops)(_cells)


def _calm(flow: Tensor, visible: Tensor) -> Tensor:
    """Less than `visible` for what moves against the rest of the picture: it turns to the light and casts shadows."""
    against = flow - median_flow(flow, 12)
    return visible * trust_below(box_blur(torch.hypot(*against)[None], 3), RESTLESS)


def _mismatch(own: Tensor, aligned: Tensor) -> Tensor:
    """How much the pictures differ in fine detail, which flicker does not change once their contrasts are matched."""
    difference = aligned * ((own.mean() + RATIO_FLOOR) / (aligned.mean() + RATIO_FLOOR)) - own
    return box_blur((difference - box_blur(difference, 2)).abs_(), 1)


def remainder(pair: Pairs, residual: Tensor) -> Pairs:
    """What a first fit left, trusted less where it failed: on a blurred thing that flow lost, or on its shadow."""
    trust, noise = _retrusted(pair.weight, residual)
    return Pairs(pair.level, residual, trust, noise, pair.colour)


def _retrusted_loops(weight: np.ndarray, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    both = np.concatenate([np.abs(residual) * weight, weight]).reshape(2, *GRID)
    return _trust_and_noise(weight[0], *loops.box_blur(both, 1).reshape(2, -1))


@kernel
def _trust_and_noise(weight: np.ndarray, sums: np.ndarray, count: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    cells = len(weight)
    misfit, trust = np.empty(cells, f32), np.empty((1, cells), f32)
    for at in range(cells):
        misfit[at] = sums[at] / (count[at] + f32(1e-6))
        trust[0, at] = weight[at] / (ONE + misfit[at] * misfit[at] * f32(CELL_MISFIT**-2))
    noise = (dot(misfit, trust[0]) / cells + 1e-6) / (total(trust[0]) / cells + 1e-6) ** 1.5
    return trust, np.full((1, 1), min(noise, 1), f32)


@twin(_retrusted_loops)
def _retrusted(weight: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
    sums, count = box_blur(torch.cat([residual.abs() * weight, weight]).view(2, *GRID), 1).flatten(1)
    misfit = sums / (count + 1e-6)
    trust = weight * trust_below(misfit, CELL_MISFIT)
    noise = ((misfit * trust).mean() + 1e-6) / (trust.mean() + 1e-6) ** 1.5
    return trust, noise.clamp(max=1).view(1, 1)
