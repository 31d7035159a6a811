"""The intensity error profile between two adjacent pictures: sections 3 and 4.2."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from reelwright.motion.links import Link
from reelwright.motion.warp import resize, resize_flow, size_of, warp
from reelwright.restoration.flicker.profiles.regions import REGIONS, block_of, region_of, totals
from reelwright.tensor_cache import tensor_cache

# Grey levels that a profile is sampled at, from black to white, whatever the bit depth.
LEVELS = 33
# In units: the histograms' bin, and the largest error that they hold.
ERROR_BIN, LARGEST_ERROR = 1 / 128, 0.375
ERROR_BINS = 2 * round(LARGEST_ERROR / ERROR_BIN) + 1
# A histogram's peak is the middle of this many bins, which grain spreads it over.
PEAK_BINS = 7
# In units. A grey level whose error misses the fitted curve by this much counts half.
OUTLIER = 0.006
# The share of a block's pixels whose votes weigh as much as the whole frame's profile, its fallback.
FALLBACK = 0.002
# Holds the frame's curve straight through black where its grey levels say little. A share of its pixels.
STIFFNESS = (1e-4, 1e-7, 1e-5, 1e-4)


class Profile(NamedTuple):
    """Both are (T, C, blocks², LEVELS)."""

    error: Tensor
    """What a grey level gains on the way to the other picture, in units."""
    reliability: Tensor


def grey_levels(device: torch.device) -> Tensor:
    return torch.linspace(0, 1, LEVELS, device=device)


def vote_weights(error: Tensor) -> Tensor:
    """Equation 9: the larger a pixel's prediction error, the less its vote."""
    return 1 - error.abs() / (error.abs().amax(-1, keepdim=True) + LARGEST_ERROR)


def error_histograms(level: Tensor, error: Tensor, weight: Tensor, group: Tensor, groups: int) -> Tensor:
    """Equation 3, for each group of pixels: (..., pixels) -> (..., groups, LEVELS, ERROR_BINS).

    A vote is shared between two bins, so that a peak can be placed more finely than a bin.
    """
    place = (error + LARGEST_ERROR) / ERROR_BIN
    weight = weight * (error.abs() < LARGEST_ERROR)
    lower = place.floor().clamp(0, ERROR_BINS - 2)
    index = (group * LEVELS + (level.clamp(0, 1) * (LEVELS - 1)).round().long()) * ERROR_BINS + lower.long()
    votes = torch.cat([weight * (lower + 1 - place), weight * (place - lower)], -1)
    counts = totals(votes, torch.cat([index, index + 1], -1), groups * LEVELS * ERROR_BINS)
    return counts.unflatten(-1, (groups, LEVELS, ERROR_BINS))


def histogram_peaks(histograms: Tensor) -> Profile:
    """Equations 4 and 7: where each histogram's peak lies, and how many votes it has."""
    around = functional.pad(histograms, (PEAK_BINS // 2,) * 2).unfold(-1, PEAK_BINS, 1)
    offsets = torch.arange(PEAK_BINS, device=histograms.device) - PEAK_BINS // 2
    smoothed = torch.zeros_like(histograms)
    for place, bins in enumerate(around.unbind(-1)):
        smoothed.add_(bins, alpha=min(place + 1, PEAK_BINS - place))
    votes, peak = smoothed.max(-1)
    top = around.gather(-2, peak[..., None, None].expand(*peak.shape, 1, PEAK_BINS))[..., 0, :]
    centre = peak + (top * offsets).sum(-1) / (top.sum(-1) + 1e-12)
    return Profile(centre * ERROR_BIN - LARGEST_ERROR, votes / (PEAK_BINS // 2 + 1))


def fit_cubic(peaks: Profile, fallback: Tensor | None = None) -> Profile:
    """Equation 8: the cubic nearest to the peaks, by their reliability. It leans on `fallback` where they have none."""
    error, (powers, prior) = peaks.error, _cubic_terms(peaks.error.device)
    if fallback is not None:
        error, prior = error - fallback, prior + FALLBACK / LEVELS * powers.T @ powers
    weight = peaks.reliability
    for _ in range(3):
        weighted = powers.T * weight[..., None, :]
        curve = (powers @ torch.linalg.solve_ex(weighted @ powers + prior, weighted @ error[..., None]).result)[..., 0]
        weight = peaks.reliability / (1 + ((curve - error) / OUTLIER).square())
    return Profile(curve if fallback is None else curve + fallback, weight)


@tensor_cache(4)
def _cubic_terms(device: torch.device) -> tuple[Tensor, Tensor]:
    levels = grey_levels(device)
    powers = torch.stack([levels**0, levels, levels * (1 - levels), levels * (1 - levels) * (1 - 2 * levels)], dim=1)
    return powers, torch.diag(levels.new_tensor(STIFFNESS))


def most_reliable(regions: Profile) -> Profile:
    """Equation 12: at each grey level, the error of the block's region that is surest of it."""
    reliability, best = regions.reliability.unflatten(2, (-1, REGIONS)).max(3, keepdim=True)
    return Profile(regions.error.unflatten(2, (-1, REGIONS)).gather(3, best).squeeze(3), reliability.squeeze(3))


def read_profile(values: Tensor, levels: Tensor) -> Tensor:
    """`values` (..., LEVELS) at any grey levels, linearly."""
    place = levels.clamp(0, 1) * (LEVELS - 1)
    lower = place.floor().clamp(max=LEVELS - 2)
    return values.gather(-1, lower.long()).lerp(values.gather(-1, lower.long() + 1), place - lower)


def pair_profiles(first: Tensor, second: Tensor, packed_link: Tensor, blocks: int, segmented: bool) -> Tensor:
    """(T, 2, 2, C, blocks², LEVELS): the `Profile` from the first dye layers (T, C, h, w) to the second, and back.

    Pixels vote by their level midway between the two. By their level in one, as in the paper, grain would pull
    every profile toward mid-grey, and tracing would add that up to a loss of contrast.
    """
    link, size = Link(packed_link), size_of(first)
    own, other = first.flatten(2), warp(second, resize_flow(link.flow, size)).flatten(2)
    weight = vote_weights(other - own) * resize(link.visible, size).flatten(2)
    group, regions = block_of(size, blocks, own.device), REGIONS if segmented else 1
    if segmented:
        group = group * REGIONS + region_of(first.mean(1, keepdim=True), blocks)[:, None]
    histograms = error_histograms((own + other) / 2, other - own, weight, group, blocks**2 * regions)
    histograms *= blocks**2 / own.shape[2]
    peaks = histogram_peaks(histograms)
    whole = fit_cubic(histogram_peaks(histograms.sum(2, keepdim=True) / blocks**2))
    midway = fit_cubic(peaks, whole.error)
    if segmented:
        midway = fit_cubic(most_reliable(midway), whole.error)
    return torch.stack([torch.stack(_from_one_end(midway, direction), 1) for direction in (1, -1)], 1)


def _from_one_end(midway: Profile, direction: int) -> Profile:
    start = middle = grey_levels(midway.error.device).expand_as(midway.error)
    for _ in range(4):
        middle = start + direction * read_profile(midway.error, middle) / 2
    return Profile(2 * (middle - start), read_profile(midway.reliability, middle))
