"""Undoes a smear: blur along one straight line that is the same all over the picture, as a pan or a jolt leaves.

A smear by the vector v takes every frequency f with a whole f·v out of the picture. Any sharp region would fill those
notches in, so where they show, the whole picture can be deconvolved.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from reelwright.enhance.blending import UNBLENDED
from reelwright.enhance.components import with_components
from reelwright.enhance.filters import pad_edges, shrink, smooth, stretch
from reelwright.motion.warp import dilate
from reelwright.stages.batch import Batch
from reelwright.stages.singly import known_to_be_zero
from reelwright.stages.stage import Pass, Stage, Window
from reelwright.tensor_cache import tensor_cache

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
# In frequency bins: the deviation of the blur that parts a spectrum's ripples from its course.
COURSE = 7


class Smear(NamedTuple):
    """Each has one value for each picture."""

    across: Tensor
    down: Tensor
    noise: Tensor
    """Its power, over the sharp picture's at one cycle a pixel."""
    certainty: Tensor
    """From 0, where there is no smear, to 1."""


class Unsmear(Stage):
    def passes(self) -> Sequence[Pass]:
        return (Pass(_unsmeared),)


def _unsmeared(window: Window) -> Batch:
    batch, pictures = window.batch, []
    if min(batch.size) < SIDE:
        return batch
    spectra = torch.stack([spectrum(picture.luma()[0]) for picture in batch.singles()])
    smears = Smear(*batch.in_groups(find_smears, spectra, heavy=True))
    if UNBLENDED in batch.found:  # a blended pan keeps its notches once it is sharp again
        smears = smears._replace(certainty=smears.certainty * ~batch.found[UNBLENDED])
    for picture, smear in zip(batch.singles(), map(Smear, *smears), strict=True):
        if not known_to_be_zero(smear.certainty):
            picture = with_components(
                picture, [_deconvolved(picture.luma()[0], smear)], where=smear.certainty[None] > 0
            )
        pictures.append(picture)
    return Batch.joined(pictures)


def spectrum(luma: Tensor) -> Tensor:
    """(SIDE, SIDE): the mean power of squares from all over the picture."""
    rows, columns = (_square_places(length, luma.device) for length in luma.shape)
    squares, taper = luma[rows[:, None, :, None], columns[:, None]], torch.hann_window(SIDE, False, device=luma.device)
    tapered = (squares - squares.mean((2, 3), keepdim=True)) * torch.outer(taper, taper)
    return torch.fft.fft2(tapered).abs().square().mean((0, 1))


@tensor_cache(8)
def _square_places(length: int, device: torch.device) -> Tensor:
    starts = torch.linspace(0, length - SIDE, min(2 * length // SIDE, MOST_SQUARES)).long()
    return (starts[:, None] + torch.arange(SIDE)).to(device)


class _Bins(NamedTuple):
    frequencies: Tensor
    """(2, SIDE²): in cycles a pixel, across and down."""
    radius: Tensor
    counted: Tensor
    """The lowest frequencies are the scene's own, and the highest are mostly noise."""
    blur: Tensor
    """(SIDE, SIDE): a Gaussian along one axis, which wraps around."""


@tensor_cache(4)
def _bins(device: torch.device) -> _Bins:
    axis = torch.fft.fftfreq(SIDE, device=device)
    frequencies = torch.stack(torch.meshgrid(axis, axis, indexing="xy")).flatten(1)
    radius = frequencies.norm(dim=0).clamp(min=1 / SIDE)
    apart = (axis[:, None] - axis).abs()
    blur = torch.exp(-0.5 * (apart.minimum(1 - apart) * SIDE / COURSE) ** 2)
    return _Bins(frequencies, radius, (1 - radius / 0.55).clamp(min=0) * (radius > 2.5 / SIDE), blur / blur[0].sum())


def find_smears(spectra: Tensor) -> Smear:
    """From each picture's `spectrum`."""
    (frequencies, radius, *_), power = _bins(spectra.device), spectra.flatten(1)
    ripples = _ripples(torch.log(power * radius**FALL + 1e-12))
    vector = _best_vector(ripples)
    phase = (vector @ frequencies).abs()
    found = _likeness(ripples, torch.sinc(phase))
    # A double image, such as television's ghost, has every other notch of a smear twice as long.
    single = found >= _likeness(ripples, torch.cos(math.pi * phase / 2))
    # A soft picture's spectrum bends too, but does not rise again.
    notch, lobe = (power.where((phase - cycles).abs() < 0.08, torch.nan).nanmean(1) for cycles in (1, 1.35))
    noise = _median(power, ((phase - phase.round()).abs() < 0.06) & (phase > 0.5))
    sharp = _median(power * radius**FALL, (radius > 0.05) & (radius < 0.3) & (phase < 0.3))
    certainty = ((found - FAINT_SMEAR) / (CLEAR_SMEAR - FAINT_SMEAR)).clamp(0, 1)
    certainty = certainty.where(single & (lobe >= CLEAR_REBOUND * notch), 0)
    return Smear(vector[:, 0], vector[:, 1], noise / (sharp + 1e-20), certainty)


def _best_vector(ripples: Tensor) -> Tensor:
    """(T, 2). The ripples' period shows as a pit in their transform, the cepstrum."""
    frequencies, radius, *_ = _bins(ripples.device)
    cepstrum = torch.fft.ifft2(ripples.unflatten(1, (SIDE, SIDE))).real.flatten(1)
    plausible = (radius >= SHORTEST / SIDE) & (radius <= LONGEST / SIDE)
    vector = SIDE * frequencies.T[cepstrum.where(plausible, torch.inf).argmin(1)]
    ways = torch.cartesian_prod(*[torch.fft.fftfreq(3, 1 / 3, device=ripples.device)] * 2)
    for step in (0.6, 0.3, 0.15, 0.07, 0.03):
        tried = vector[:, None] + step * ways
        vector = vector + step * ways[_likeness(ripples[:, None], torch.sinc(tried @ frequencies)).argmax(1)]
    return vector


def _median(values: Tensor, chosen: Tensor) -> Tensor:
    return values.where(chosen, torch.nan).nanmedian(-1).values


def _ripples(log_power: Tensor) -> Tensor:
    blur = _bins(log_power.device).blur
    return log_power - (blur @ log_power.unflatten(-1, (SIDE, SIDE)) @ blur).flatten(-2)


def _likeness(ripples: Tensor, gains: Tensor) -> Tensor:
    """Their correlation with the ripples that a blur of these `gains` would leave."""
    _, radius, counted, _ = _bins(ripples.device)
    expected = _ripples(torch.stack([gains.square() + floor * (radius / 0.2) ** FALL for floor in FLOORS]).log_())
    return torch.cosine_similarity(ripples * counted, expected * counted, -1).amax(0)


def _deconvolved(luma: Tensor, smear: Smear) -> Tensor:
    """Wiener's filter. What it must not see, outside the frame and where that is sharp, is guessed from the rest."""
    height, width = luma.shape
    below, right = (next_fast_len(length + 2 * LONGEST, real=True) - length - LONGEST for length in luma.shape)
    seen = pad_edges(luma, LONGEST, right, LONGEST, below)
    inside = slice(LONGEST, LONGEST + height), slice(LONGEST, LONGEST + width)
    down = torch.fft.fftfreq(len(seen), device=luma.device)[:, None]
    across = torch.fft.rfftfreq(seen.shape[1], device=luma.device)
    phase = (across * smear.across + down * smear.down).abs()
    passed, noise = torch.sinc(phase), CAUTION * smear.noise.clamp(min=LEAST_NOISE) * torch.hypot(down, across) ** FALL

    def guess_the_unseen(seen: Tensor, trusted: Tensor) -> Tensor:
        for left in reversed(range(GUESSES)):
            caution = 1000 ** (left / (GUESSES - 1))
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
