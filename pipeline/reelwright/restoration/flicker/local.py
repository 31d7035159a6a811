"""Flicker within the scene, after Pitié et al.: one parameter for each pixel, and a second pass with better motion."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from reelwright.motion.flow import flow_guide, motion_size
from reelwright.motion.stage import Motion, MotionSettings
from reelwright.motion.warp import box_blur, resize, size_of
from reelwright.restoration.flicker.dye_layers import reduced_layers
from reelwright.restoration.flicker.lamp_fit import cell_means, fit_shares, mix, step_products
from reelwright.restoration.flicker.pair_fields import (
    GUIDE,
    LAYERS,
    SLOPE_RIDGE,
    STEP,
    STEP_LINKS,
    Steps,
    flicker_change,
    moved_by,
    ramp,
    step_between,
    steps_by_guides,
)
from reelwright.stages.batch import Batch
from reelwright.stages.singly import singly
from reelwright.stages.stage import Pass, Stage, Window
from reelwright.tensor_cache import tensor_cache

# Pictures on each side, and about how many pixels have a parameter. The first pass need only serve the flow.
FIRST_REACH, FIRST_PIXELS = 5, 26_000
SECOND_REACH, SECOND_PIXELS = 12, 60_000
# Lamps that flicker independently. Two also span any number on one frequency, such as three-phase mains.
SOURCES = 2
SIGNIFICANCE = 3.0
# About how many cells the sources are sought in, and how many the flicker that has no source is measured in.
SOURCE_CELLS, SMOOTH_CELLS = 1600, 300
# In flicker strength. Grain and uneven flicker vary by less than this within a cell.
RAGGED = 0.035
# A matrix that is squared this often keeps only its strongest signal, even where the next is 99% as strong.
SQUARINGS = 10


class LocalFlicker(Stage):
    def __init__(self, strength: float = 1.0, motion: MotionSettings | None = None) -> None:
        self.strength = strength
        self.motion = Motion(motion or MotionSettings())

    def passes(self) -> Sequence[Pass]:
        return (
            Pass(_coarse_layers),
            Pass(_unregistered_steps, reach=1, reads_samples=False),
            Pass(partial(singly, work=_guided), FIRST_REACH, reads_samples=False),
            steps_by_guides(self.motion),
            Pass(partial(singly, work=self._restore), SECOND_REACH, reads_samples=False),
        )

    def _restore(self, window: Window) -> Batch:
        picture = window.batch.without_found(STEP, STEP_LINKS)
        return (
            moved_by(picture, self.strength * correction(window, SECOND_REACH)) if window.shot.length > 1 else picture
        )


def _coarse_layers(window: Window) -> Batch:
    batch = window.batch
    return batch.with_found(**{LAYERS: reduced_layers(batch, motion_size(batch.size, FIRST_PIXELS))})


def _unregistered_steps(window: Window) -> Batch:
    """The first pass ignores motion: on a plain wall, flow would follow the edge of the flickering light."""
    step = window.batch.in_groups(partial(step_between, visible=1.0), window.at(LAYERS, 0), window.at(LAYERS, 1))
    return window.batch.with_found(**{STEP: step})


def _guided(window: Window) -> Batch:
    """The picture as it came, with a guide for flow that is free of its flicker."""
    picture = window.batch
    luma = picture.found[LAYERS].mean(1)
    if window.shot.length > 1:
        strength, _ = _filtered(Steps.on_screen(window, FIRST_REACH), FIRST_REACH)
        luma = luma + flicker_change(luma, strength.mean(0, keepdim=True))
    layers = reduced_layers(picture, motion_size(picture.size, SECOND_PIXELS))
    return picture.without_found(STEP).with_found(**{LAYERS: layers, GUIDE: flow_guide(luma)})


def correction(window: Window, reach: int) -> Tensor:
    """(C, h, w): the flicker strength that takes the centre picture to the trend of its window.

    A lamp's light stays on the things that it lights, and a fault of the film stays in the frame.
    Each pixel takes the view that explains its steps better.
    """
    on_screen, screen_misses = _filtered(Steps.on_screen(window, reach), reach)
    on_scene, scene_misses = _filtered(Steps.on_scene(window, reach), reach)
    screen_misses, scene_misses = box_blur(torch.cat([screen_misses, scene_misses]), 4).square() + 1e-8
    return on_screen.lerp(on_scene, screen_misses / (screen_misses + scene_misses))


@tensor_cache(64)
def trend_taps(starts: range, reach: int, device: torch.device) -> Tensor:
    """Equation 4 as a weight for each step: from the centre to the straight line through the chained steps.

    Within a shot that is the paper's mean. At its ends the line, unlike a mean, still follows a fade.
    """
    times = torch.arange(starts.start, starts.stop + 1.0)
    weights = torch.cos(times / (reach + 1) * torch.pi / 2)
    middle = weights @ times / weights.sum()
    slope = weights * (times - middle) / (weights @ (times - middle).square() + SLOPE_RIDGE)
    low_pass = weights / weights.sum() - middle * slope
    return (1 - low_pass.cumsum(0)[:-1] - (times[:-1] < 0).float()).to(device)


def find_sources(steps: Steps) -> tuple[Tensor, Tensor]:
    """The strongest signals in the steps, (T, K), and from 0 to 1 how much each behaves like a lamp.

    A lamp keeps swinging. Motion that was not followed shows in a few steps only, or changes slowly.
    """
    products = step_products(steps, motion_size(size_of(steps.weight), SOURCE_CELLS))
    signals = strongest_signals(products, SOURCES)
    lasting = ramp(1 / (signals.pow(4).sum(0) * len(signals) + 1e-12), 0.15, 0.3)
    swinging = ramp((signals[1:] * signals[:-1]).sum(0), 0.75, 0.55)
    return signals, lasting * swinging


def strongest_signals(products: Tensor, count: int) -> Tensor:
    """(T, count): the leading eigenvectors, by the power method. The library's solver would wait for the device."""
    signals = []
    for _ in range(count):
        power = products
        for _ in range(SQUARINGS):
            power = power / (power.norm() + 1e-30)
            power = power @ power
        signal = functional.normalize(power.index_select(1, power.diagonal().argmax()[None]), dim=0)
        products = products - (signal.T @ products @ signal) * signal * signal.T
        signals.append(signal)
    return torch.cat(signals, 1)


def _filtered(steps: Steps, reach: int) -> tuple[Tensor, Tensor]:
    """The correction, and the share of each pixel's steps that the lamps do not explain."""
    taps = trend_taps(steps.starts, reach, steps.weight.device)
    signals, lamp_like = find_sources(steps)
    fit = fit_shares(signals, steps, 1, SIGNIFICANCE, len(signals))
    lamps = mix(signals * lamp_like, fit.shares * fit.confidence)
    rest = steps.strength - lamps
    smooth = _smooth_flicker(rest, fit.weight)
    total = torch.einsum("t,cthw->chw", taps, lamps)
    total += resize(torch.einsum("t,cthw->chw", taps, smooth), size_of(total))
    return total * resize(_calm(rest, steps.weight), size_of(total)), fit.unexplained


def _calm(rest: Tensor, weight: Tensor) -> Tensor:
    """(1, cells): 0 where what the lamps leave is mostly ragged. That is something too fast to follow, not light."""
    mean, square = cell_means(torch.stack([rest[0], rest[0] ** 2]), weight, motion_size(size_of(weight), SMOOTH_CELLS))
    ragged = (square - mean**2).clamp(min=0).sqrt().sort(0).values[len(weight) * 2 // 3]
    return ramp(ragged[None], 2 * RAGGED, RAGGED)


def _smooth_flicker(strength: Tensor, weight: Tensor) -> Tensor:
    """Section 4 as it stands, at a coarse resolution, where each step tends to undo the last as flicker's do."""
    cells = cell_means(strength, weight, motion_size(size_of(weight), SMOOTH_CELLS))
    swings = cells - cells.mean(1, keepdim=True)
    sums = [-(swings[:, 1:] * swings[:, :-1]).sum((0, 1)), swings.square().sum((0, 1))]
    undone, energy = box_blur(torch.stack(sums), 1)
    return cells * ramp(undone / (energy + 1e-4), 0.15, 0.35)
