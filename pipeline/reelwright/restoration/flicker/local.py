"""Flicker within the scene, after Pitié et al.: one parameter for each pixel, and a second pass with better motion."""

from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from reelwright.motion.flow import flow_guide, motion_size
from reelwright.motion.stage import Motion, MotionSettings
from reelwright.motion.warp import box_blur, resize, size_of
from reelwright.restoration.flicker.lamp_fit import cell_means, fit_shares, mix, step_products
from reelwright.restoration.flicker.pair_fields import (
    SLOPE_RIDGE,
    Guided,
    Reduced,
    Step,
    Steps,
    flicker_change,
    moved_by,
    pair_windows,
    ramp,
    step_by_guides,
)
from reelwright.stages.picture import Link, Picture
from reelwright.stages.stage import ShotFacts, Stage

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


class LocalFlicker(Stage):
    reach = FIRST_REACH + SECOND_REACH

    def __init__(self, strength: float = 1.0, motion: MotionSettings | None = None) -> None:
        self.strength = strength
        self.motion = Motion(motion or MotionSettings())

    def run(self, pictures: Iterator[Picture], shot: ShotFacts, wanted: range) -> Iterator[Picture]:
        guided = _first_pass(pictures, shot, shot.around(wanted, SECOND_REACH))
        for item, steps in pair_windows(guided, step_by_guides(self.motion), shot, wanted, SECOND_REACH):
            picture = item.picture
            yield moved_by(picture, self.strength * correction(steps, SECOND_REACH)) if steps else picture


def _first_pass(pictures: Iterator[Picture], shot: ShotFacts, wanted: range) -> Iterator[Guided]:
    """Each picture as it came, with a guide for flow that is free of its flicker."""
    coarse = (Reduced.of(picture, FIRST_PIXELS) for picture in pictures)
    for reduced, steps in pair_windows(coarse, _unregistered_step, shot, wanted, FIRST_REACH):
        luma = reduced.layers.mean(0, keepdim=True)
        if steps:
            strength, _ = _filtered(Steps.on_screen(steps), FIRST_REACH)
            luma = luma + flicker_change(luma, strength.mean(0, keepdim=True))
        yield Guided(reduced.picture, Reduced.of(reduced.picture, SECOND_PIXELS).layers, flow_guide(luma[0]))


def _unregistered_step(first: Reduced, second: Reduced) -> Step:
    """The first pass ignores motion: on a plain wall, flow would follow the edge of the flickering light."""
    still = Link(first.layers.new_zeros(2, *size_of(first.layers)), torch.ones_like(first.layers[:1]))
    return Step.between(first.layers, second.layers, still, still)


def correction(steps: Mapping[int, Step], reach: int) -> Tensor:
    """(C, h, w): the flicker strength that takes the centre picture to the trend of its window.

    A lamp's light stays on the things that it lights, and a fault of the film stays in the frame.
    Each pixel takes the view that explains its steps better.
    """
    on_screen, screen_misses = _filtered(Steps.on_screen(steps), reach)
    on_scene, scene_misses = _filtered(Steps.on_scene(steps), reach)
    screen_misses, scene_misses = box_blur(torch.cat([screen_misses, scene_misses]), 4).square() + 1e-8
    return on_screen.lerp(on_scene, screen_misses / (screen_misses + scene_misses))


def trend_taps(starts: range, reach: int) -> Tensor:
    """Equation 4 as a weight for each step: from the centre to the straight line through the chained steps.

    Within a shot that is the paper's mean. At its ends the line, unlike a mean, still follows a fade.
    """
    times = torch.arange(starts.start, starts.stop + 1.0)
    weights = torch.cos(times / (reach + 1) * torch.pi / 2)
    middle = weights @ times / weights.sum()
    slope = weights * (times - middle) / (weights @ (times - middle).square() + SLOPE_RIDGE)
    low_pass = weights / weights.sum() - middle * slope
    return 1 - low_pass.cumsum(0)[:-1] - (times[:-1] < 0).float()


def find_sources(steps: Steps) -> tuple[Tensor, Tensor]:
    """The strongest signals in the steps, (T, K), and from 0 to 1 how much each behaves like a lamp.

    A lamp keeps swinging. Motion that was not followed shows in a few steps only, or changes slowly.
    """
    products = step_products(steps, motion_size(size_of(steps.weight), SOURCE_CELLS))
    signals = torch.linalg.eigh(products).eigenvectors[:, -SOURCES:]
    lasting = ramp(1 / signals.pow(4).sum(0) / len(signals), 0.15, 0.3)
    swinging = ramp((signals[1:] * signals[:-1]).sum(0), 0.75, 0.55)
    return signals, lasting * swinging


def _filtered(steps: Steps, reach: int) -> tuple[Tensor, Tensor]:
    """The correction, and the share of each pixel's steps that the lamps do not explain."""
    taps = trend_taps(steps.starts, reach).to(steps.weight.device)
    signals, lamp_like = find_sources(steps)
    fit = fit_shares(signals, steps, 1, SIGNIFICANCE)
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
