"""Mains flicker in slow motion, and the rolling bands that a rolling shutter makes of it.

The lamps beat at one frequency, which is measured, since a file's frame rate seldom tells how fast it was shot.
Each pixel has its own amplitude and phase: that covers shadows, several lamps, and bands of any pitch and speed.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from reelwright.motion.flow import flow_guide, motion_size
from reelwright.motion.stage import Motion, MotionSettings
from reelwright.motion.warp import resize, size_of
from reelwright.restoration.flicker.dye_layers import dye_layers
from reelwright.restoration.flicker.lamp_fit import fit_shares, step_products
from reelwright.restoration.flicker.pair_fields import Guided, Step, Steps, moved_by, pair_windows, ramp, step_by_guides
from reelwright.stages.picture import Picture
from reelwright.stages.stage import ShotFacts, Stage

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
    reach = 40

    def __init__(self, strength: float = 1.0, motion: MotionSettings | None = None) -> None:
        self.strength = strength
        self.motion = Motion(motion or MotionSettings())

    def run(self, pictures: Iterator[Picture], shot: ShotFacts, wanted: range) -> Iterator[Picture]:
        guided = map(_without_bands, pictures)
        for item, steps in pair_windows(guided, step_by_guides(self.motion), shot, wanted, self.reach):
            # With fewer steps any three harmonics would fit.
            if len(steps) <= 2 * HARMONICS + 1:
                yield item.picture
            else:
                yield moved_by(item.picture, self.strength * correction(steps))


def _without_bands(picture: Picture) -> Guided:
    """Ordinary flow follows narrow bands instead of the scene. This guide has each row's local level divided out."""
    layers = dye_layers(picture).clamp(min=0)
    height, width = motion_size(picture.size)
    layers = resize(layers, (min(picture.size[0], round(height * ROW_BIAS)), max(1, round(width / ROW_BIAS))))
    luma = resize(picture.luma()[None], (height, width)).clamp(min=0) + 0.01
    level = functional.avg_pool1d(luma, 2 * (width // 8) + 1, 1, width // 8, count_include_pad=False)
    return Guided(picture, layers, flow_guide(luma[0] / level[0] / 2))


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


def recurrence(products: Tensor, frequency: float) -> Tensor:
    """How much more alike steps are whole periods apart than in between. For a lamp that is dimmed, no more."""
    multiples = [turns / frequency for turns in range(1, max(1, int(frequency * len(products) / 2)) + 1)]
    lag = round(min(multiples[:MOST_TURNS], key=lambda lag: abs(lag - round(lag))))
    alike = torch.stack([products.diagonal(apart).mean() for apart in range(lag + 1)])
    return (alike[lag] - alike[1:].mean()) / (alike[0] + 1e-12)


def find_beat(steps: Steps) -> tuple[float, float]:
    """The frequency in cycles a picture, and from 0 to 1 how sure it is that something beats at it."""
    height, width = size_of(steps.weight)
    products = step_products(steps, (height, min(width, SEARCH_COLUMNS)))
    lowest, highest = max(1 / LONGEST_PERIOD, LEAST_CYCLES / len(products)), 0.5
    for _ in range(2):
        frequencies = torch.linspace(lowest, highest, CANDIDATES, device=products.device)
        shares = explained_share(products, frequencies, HARMONICS)
        # Half the true frequency has it as a harmonic. The fundamental's own share tells the two apart.
        best = int((shares + explained_share(products, frequencies, 1)).argmax())
        lowest, highest = float(frequencies[max(best - 1, 0)]), float(frequencies[min(best + 1, CANDIDATES - 1)])
    chance = 2 * HARMONICS / len(products)
    frequency = float(frequencies[best])
    explained = ramp((shares[best] - chance) / (1 - chance), 0.35, 0.55)
    return frequency, float(explained * ramp(recurrence(products, frequency), 0.25, 0.55))


def correction(steps: Mapping[int, Step]) -> Tensor:
    """(C, h, w): the flicker strength that takes the beat out of the centre picture."""
    frequency, certainty = find_beat(Steps.on_screen(steps))
    if not certainty:
        return torch.zeros_like(next(iter(steps.values())).strength)
    reach = max(SHORTEST_FIT, FITTED_CYCLES / frequency)
    near = Steps.on_screen({start: step for start, step in steps.items() if abs(start + 0.5) < reach})
    times = torch.arange(near.starts.start, near.starts.stop + 1, device=near.weight.device)
    light = waves(near.weight.new_tensor(frequency), times)
    taper = torch.cos((times[:-1] + 0.5) / reach * torch.pi / 2)
    # The last signal, a steady drift, takes up fades.
    signals = torch.cat([light.diff(dim=0), torch.ones_like(taper)[:, None]], dim=1)
    fit = fit_shares(signals, replace(near, weight=near.weight * taper[:, None, None]), 1, SIGNIFICANCE)
    beat = torch.einsum("k,ckhw->chw", light[-near.starts.start], fit.shares[:, :-1])
    return -certainty * fit.confidence * beat
