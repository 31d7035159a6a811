"""Mains flicker in slow motion, and the rolling bands that a rolling shutter makes of it.

The lamps beat at one frequency, which is measured, since a file's frame rate seldom tells how fast it was shot.
Each pixel has its own amplitude and phase: that covers shadows, several lamps, and bands of any pitch and speed.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from reelwright.kernels import on_host
from reelwright.motion.flow import flow_guide, motion_size
from reelwright.motion.stage import Motion, MotionSettings
from reelwright.motion.warp import reduced_luma, size_of
from reelwright.restoration.flicker.dye_layers import reduced_layers
from reelwright.restoration.flicker.lamp_fit import fit_shares, step_products
from reelwright.restoration.flicker.pair_fields import (
    GUIDE,
    LAYERS,
    STEP,
    STEP_LINKS,
    Steps,
    moved_by,
    ramp,
    steps_by_guides,
)
from reelwright.stages.batch import Batch
from reelwright.stages.singly import known_to_be_zero, singly
from reelwright.stages.stage import Pass, Stage, Window

# Pictures on each side that the beat is sought in.
REACH = 40
# In pictures: a 50 Hz lamp shot at 2,400 a second. Anything slower is taken for a real change of light.
LONGEST_PERIOD = 24
# A beat must be seen this many times in a window, and is fitted over this many periods on each side.
LEAST_CYCLES, FITTED_CYCLES = 1.6, 2.5
# In pictures. A shorter fit would follow moving things better, but average less noise.
SHORTEST_FIT = 12
# Rectified and LED lamps are far from sinusoids.
HARMONICS = 3
# Bands change from row to row and little along one, so the fit has this many times the rows and as few columns.
ROW_BIAS = 1.5
# Bands run across the frame, so the search keeps every row and few columns.
SEARCH_COLUMNS = 8
# The search tries this many frequencies, then as many again about the best one.
CANDIDATES = 96
# Within this many periods one ends near a whole picture.
MOST_TURNS = 6
SIGNIFICANCE = 1.5
# Keeps apart the harmonics that sampling folds onto each other.
SEARCH_RIDGE = 0.02


class MainsFlicker(Stage):
    def __init__(self, strength: float = 1.0, motion: MotionSettings | None = None) -> None:
        self.strength = strength
        self.motion = Motion(motion or MotionSettings())

    def passes(self) -> Sequence[Pass]:
        restore = partial(singly, work=self._restore)
        return Pass(_without_bands), steps_by_guides(self.motion), Pass(restore, REACH, reads_samples=False)

    def _restore(self, window: Window) -> Batch:
        picture = window.batch.without_found(STEP, STEP_LINKS)
        # With fewer steps any three harmonics would fit.
        if window.shot.length - 1 <= 2 * HARMONICS + 1:
            return picture
        return moved_by(picture, self.strength * correction(window))


def _without_bands(window: Window) -> Batch:
    """Ordinary flow follows narrow bands instead of the scene. This guide has each row's local level divided out."""
    batch, (height, width) = window.batch, motion_size(window.batch.size)
    layers = reduced_layers(batch, (min(batch.size[0], round(height * ROW_BIAS)), max(1, round(width / ROW_BIAS))))

    def guide(luma: Tensor) -> Tensor:
        level = functional.avg_pool1d(luma, 2 * (width // 8) + 1, 1, width // 8, count_include_pad=False)
        return flow_guide(luma / level / 2)

    lumas = reduced_luma(batch, (height, width))[:, 0].clamp(min=0) + 0.01
    return batch.with_found(**{LAYERS: layers, GUIDE: batch.in_groups(guide, lumas)})


def waves(frequency: Tensor, times: Tensor, harmonics: int = HARMONICS) -> Tensor:
    """(..., T, 2 × harmonics): the cosines and sines of each `frequency`, in cycles a picture."""
    orders = torch.arange(1, harmonics + 1, device=times.device)
    angles = 2 * torch.pi * frequency[..., None, None] * times[:, None] * orders
    turns = frequency[..., None, None] * orders
    # Sampling can fold a harmonic to a standstill, where it would pass for a fade.
    beating = (turns - turns.round()).abs() > 0.9 / LONGEST_PERIOD
    return torch.cat([angles.cos() * beating, angles.sin() * beating], dim=-1)


def explained_share(products: Tensor, frequencies: Tensor, harmonics: int) -> Tensor:
    """How much of the steps' energy the waves of each frequency account for, 0 to 1."""
    design = waves(frequencies, torch.arange(len(products), device=products.device), harmonics)
    design = design - design.mean(1, keepdim=True)
    normal = design.mT @ design + SEARCH_RIDGE * torch.eye(2 * harmonics, device=products.device)
    projected = torch.linalg.solve_ex(normal, design.mT @ products @ design).result
    return projected.diagonal(dim1=1, dim2=2).sum(1) / (products.trace() + 1e-12)


def recurrence(products: Tensor, frequency: Tensor) -> Tensor:
    """How much more alike steps are whole periods apart than in between. For a lamp that is dimmed, no more."""
    count = len(products)
    turns, apart = torch.arange(1, MOST_TURNS + 1, device=products.device), torch.arange(count, device=products.device)
    lags = turns / frequency
    fractions = (lags - lags.round()).abs().where(turns <= (frequency * count / 2).clamp(min=1), 1)
    lag = lags.gather(0, fractions.argmin()[None]).round().long().clamp(1, count - 1)
    alike = functional.pad(products, (0, count)).gather(1, apart[:, None] + apart).sum(0) / (count - apart)
    between = (alike * ((apart > 0) & (apart <= lag))).sum() / lag
    return ((alike.gather(0, lag) - between) / (alike[0] + 1e-12))[0]


def find_beat(steps: Steps) -> tuple[Tensor, Tensor]:
    """The frequency in cycles a picture, and from 0 to 1 how sure it is that something beats at it."""
    height, width = size_of(steps.weight)
    products = step_products(steps, (height, min(width, SEARCH_COLUMNS)))
    lowest, spread = (
        max(1 / LONGEST_PERIOD, LEAST_CYCLES / len(products)),
        torch.linspace(0, 1, CANDIDATES, device=products.device),
    )
    frequencies = lowest + (0.5 - lowest) * spread
    for _ in range(2):
        shares = explained_share(products, frequencies, HARMONICS)
        # Half the true frequency has it as a harmonic. The fundamental's own share tells the two apart.
        best = (shares + explained_share(products, frequencies, 1)).argmax()[None]
        lower, frequency, higher = (frequencies.gather(0, (best + way).clamp(0, CANDIDATES - 1)) for way in (-1, 0, 1))
        frequencies = lower.lerp(higher, spread)
    chance = 2 * HARMONICS / len(products)
    explained = ramp((shares.gather(0, best)[0] - chance) / (1 - chance), 0.35, 0.55)
    return frequency[0], explained * ramp(recurrence(products, frequency[0]), 0.25, 0.55)


def correction(window: Window) -> Tensor:
    """(C, h, w): the flicker strength that takes the beat out of a single picture."""
    steps = Steps.on_screen(window, REACH)
    frequency, certainty = find_beat(steps)
    if known_to_be_zero(certainty):
        return torch.zeros_like(steps.strength[:, 0])
    reach = (FITTED_CYCLES / frequency).clamp(min=SHORTEST_FIT)
    if on_host(reach):  # it can leave out the steps that have no weight
        steps = Steps.on_screen(window, min(int(reach + 0.5), REACH))
    times = torch.arange(steps.starts.start, steps.starts.stop + 1, device=reach.device)
    light, distance = waves(frequency, times), (times[:-1] + 0.5).abs() / reach
    taper = torch.cos(distance * torch.pi / 2) * (distance < 1)
    # The last signal, a steady drift, takes up fades.
    signals = torch.cat([light.diff(dim=0), torch.ones_like(taper)[:, None]], dim=1)
    tapered = replace(steps, weight=steps.weight * taper[:, None, None])
    fit = fit_shares(signals, tapered, 1, SIGNIFICANCE, (distance < 1).sum())
    beat = torch.einsum("k,ckhw->chw", light[-steps.starts.start], fit.shares[:, :-1])
    return -certainty * fit.confidence * beat
