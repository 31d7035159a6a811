"""Undoes a smear: blur along one straight line that is the same all over the picture, as a pan or a jolt leaves.

A smear by the vector v takes every frequency f with a whole f·v out of the picture. Any sharp region would fill those
notches in, so where they show, the whole picture can be deconvolved.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np
import torch
from torch import Tensor

from reelwright.enhance.blending import UNBLENDED
from reelwright.enhance.components import with_components
from reelwright.enhance.filters import pad_edges, shrink, smooth, stretch
from reelwright.motion.warp import dilate
from reelwright.stages.picture import Picture
from reelwright.stages.stage import ShotFacts, Stage

# The spectrum is the mean of at most this many squares each way, of this side.
MOST_SQUARES, SIDE = 8, 96
# In pixels. Shorter smears have no notch to find them by, and longer ones have notches too narrow for the squares.
SHORTEST, LONGEST = 3, 24
# The correction fades in between these correlations of the log spectrum's ripples with a smear's.
FAINT_SMEAR, CLEAR_SMEAR = 0.55, 0.7
# The power after the first notch, over that within it.
CLEAR_REBOUND = 1.15
# The shares of the power that noise may leave in a notch.
FLOORS = (0.003, 0.03)
# A picture's power is taken to fall with this power of the frequency.
FALL = 2.4
# The noise counts this many times over, because real smears are not quite even and straight.
CAUTION = 3.0
# Even a noiseless smear is not undone where it left less of the picture than about this.
LEAST_NOISE = 1e-3
# What cannot be seen is guessed this many times, each from the last result.
GUESSES = 8
# The widths of the first notch and of the band around it, as shares of its frequency.
BANDS = (0.06, 0.2)
# A smeared region may hold this much power in the notch: times the usual region's, and as a share of the band's.
NOISE_SPREAD, LEAK = 4.0, 0.04

# In cycles a pixel, across and down.
_FREQUENCIES = np.dstack(np.meshgrid(*[np.fft.fftfreq(SIDE)] * 2))
_RADIUS = np.linalg.norm(_FREQUENCIES, axis=2).clip(1 / SIDE)
# The lowest frequencies are the scene's own, and the highest are mostly noise.
_COUNTED = np.clip(1 - _RADIUS / 0.55, 0, None) * (_RADIUS > 2.5 / SIDE)


@dataclass(frozen=True)
class Smear:
    across: float
    down: float
    noise: float
    """Its power, over the sharp picture's at one cycle a pixel."""
    certainty: float
    """From 0 to 1."""


class Unsmear(Stage):
    def run(self, pictures: Iterator[Picture], shot: ShotFacts, wanted: range) -> Iterator[Picture]:
        for picture in pictures:
            luma = picture.luma()
            # A blended pan keeps its notches once it is sharp again.
            smear = None if UNBLENDED in picture.notes else find_smear(luma.cpu().numpy())
            yield with_components(picture, [_deconvolved(luma, smear)]) if smear else picture


def find_smear(luma: np.ndarray) -> Smear | None:
    if min(luma.shape) < SIDE or not np.isfinite(luma).all():
        return None
    power = _spectrum(luma)
    ripples = _ripples(np.log(power * _RADIUS**FALL + 1e-12))

    def likeness(vector: np.ndarray) -> float:
        return _likeness(ripples, np.sinc(_FREQUENCIES @ vector))

    # The ripples' period shows as a pit in their transform, the cepstrum.
    plausible = (_RADIUS >= SHORTEST / SIDE) & (_RADIUS <= LONGEST / SIDE)
    vector = SIDE * _FREQUENCIES[plausible][np.fft.ifft2(ripples).real[plausible].argmin()]
    for step in (0.6, 0.3, 0.15, 0.07, 0.03):
        vector = max((vector + step * np.array([x, y]) for x in (0, -1, 1) for y in (0, -1, 1)), key=likeness)
    found, phase = likeness(vector), np.abs(_FREQUENCIES @ vector)
    # A double image, such as television's ghost, has every other notch of a smear twice as long.
    if found < FAINT_SMEAR or found < _likeness(ripples, np.cos(np.pi * phase / 2)):
        return None
    # A soft picture's spectrum bends too, but does not rise again.
    notch, lobe = (power[np.abs(phase - cycles) < 0.08] for cycles in (1, 1.35))
    if not lobe.size or lobe.mean() < CLEAR_REBOUND * notch.mean():
        return None
    notches = (np.abs(phase - phase.round()) < 0.06) & (phase > 0.5)
    sharp = np.median((power * _RADIUS**FALL)[(_RADIUS > 0.05) & (_RADIUS < 0.3) & (phase < 0.3)])
    certainty = min((found - FAINT_SMEAR) / (CLEAR_SMEAR - FAINT_SMEAR), 1)
    return Smear(float(vector[0]), float(vector[1]), float(np.median(power[notches]) / (sharp + 1e-20)), certainty)


def _spectrum(luma: np.ndarray) -> np.ndarray:
    tops, lefts = (
        np.linspace(0, length - SIDE, min(2 * length // SIDE, MOST_SQUARES)).astype(int) for length in luma.shape
    )
    squares = np.stack([luma[top : top + SIDE, left : left + SIDE] for top in tops for left in lefts])
    window = np.outer(*[np.hanning(SIDE)] * 2)
    return np.mean(np.abs(np.fft.fft2((squares - squares.mean((1, 2), keepdims=True)) * window)) ** 2, 0)


def _ripples(log_power: np.ndarray) -> np.ndarray:
    return log_power - cv2.GaussianBlur(np.pad(log_power, 20, "wrap"), (41, 41), 7)[20:-20, 20:-20]


def _likeness(ripples: np.ndarray, gains: np.ndarray) -> float:
    """Their correlation with the ripples that a blur of these `gains` would leave."""
    found = ripples * _COUNTED
    expected = (_ripples(np.log(gains**2 + floor * (_RADIUS / 0.2) ** FALL)) * _COUNTED for floor in FLOORS)
    return max(float(np.sum(found * one)) / math.sqrt(np.sum(found**2) * np.sum(one**2) + 1e-12) for one in expected)


def _deconvolved(luma: Tensor, smear: Smear) -> Tensor:
    """Wiener's filter. What it must not see, outside the frame and where that is sharp, is guessed from the rest."""
    height, width = luma.shape
    below, right = (cv2.getOptimalDFTSize(length + 2 * LONGEST) - length - LONGEST for length in luma.shape)
    seen = pad_edges(luma, LONGEST, right, LONGEST, below)
    inside = slice(LONGEST, LONGEST + height), slice(LONGEST, LONGEST + width)
    down = torch.fft.fftfreq(len(seen), device=luma.device)[:, None]
    across = torch.fft.rfftfreq(seen.shape[1], device=luma.device)
    phase = (across * smear.across + down * smear.down).abs()
    passed, noise = torch.sinc(phase), CAUTION * max(smear.noise, LEAST_NOISE) * torch.hypot(down, across) ** FALL

    def guess_the_unseen(seen: Tensor, trusted: Tensor) -> Tensor:
        for caution in torch.logspace(3, 0, GUESSES).tolist():
            seen = _filtered(seen, passed.square() / (passed.square() + caution * noise))
            seen[inside].lerp_(luma, trusted)
        return seen

    seen = guess_the_unseen(seen, torch.ones_like(luma))
    notch, around = (_filtered(seen, torch.exp(-0.5 * ((phase - 1) / width) ** 2))[inside] for width in BANDS)
    smeared = _smeared_share(notch, around)
    seen = guess_the_unseen(seen, smeared)
    # Frequencies that the smear left whole keep their grain.
    sharp = _filtered(seen, passed * (1 + noise) / (passed.square() + noise))[inside]
    return luma.lerp(sharp, smeared.square_() * smear.certainty)


def _filtered(image: Tensor, gains: Tensor) -> Tensor:
    return torch.fft.irfft2(torch.fft.rfft2(image) * gains, image.shape)


def _smeared_share(notch: Tensor, around: Tensor) -> Tensor:
    """1, but 0 near what has power in the notch, such as a caption or a face that the pan follows. That would ring."""
    within, beside = smooth(shrink(torch.stack([notch, around]).square_(), 4), 3)
    excess = within / (NOISE_SPREAD * within.median() + LEAK * beside + 1e-12)
    return stretch((2 - dilate(excess[None], 1)).clamp_(0, 1), 4, notch.shape)[0]
