"""Profiles traced over the window and applied to the picture: sections 4.1 and 5."""

from collections.abc import Sequence
from functools import partial
from typing import Literal

import torch
from pydantic import Field
from torch import Tensor
from torch.nn import functional

from reelwright.motion.flow import motion_size
from reelwright.motion.links import link_to
from reelwright.motion.warp import pixel_grid, size_of
from reelwright.restoration.flicker.dye_layers import dye_layers, reduced_layers, with_flicker_removed
from reelwright.restoration.flicker.pair_fields import LAYERS, SLOPE_RIDGE
from reelwright.restoration.flicker.profiles.estimate import Profile, grey_levels, pair_profiles, read_profile
from reelwright.section import Section
from reelwright.stages.batch import Batch
from reelwright.stages.stage import Pass, Stage, Window

# About how many pixels vote.
PIXELS = 26_000
# The share of a block's pixels that makes a grey level half reliable. More votes than that add little.
ENOUGH_VOTES = 2e-4
# A level without votes still has the fitted curve's error, which is better than none.
LEAST_RELIABILITY = 0.1
PAIR = "profiles"
"""Found: the `pair_profiles` of a picture and the next."""


class ProfileSettings(Section):
    regions: Literal["blocks", "segments"] = "blocks"
    """Estimate a profile for each block, or for each uniform region within it."""
    blocks: int = Field(default=4, ge=1, le=16)
    """Blocks along each side of the frame."""
    window: int = Field(default=15, ge=1, le=50)
    """Pictures on each side that grey levels are traced through."""


class ProfileFlicker(Stage):
    def __init__(self, strength: float, settings: ProfileSettings) -> None:
        self.strength = strength
        self.settings = settings

    def passes(self) -> Sequence[Pass]:
        return (
            Pass(_voting_layers),
            Pass(self._measure, reach=1, reads_samples=False),
            Pass(self._restore, self.settings.window, reads_samples=False),
        )

    def _measure(self, window: Window) -> Batch:
        measure = partial(pair_profiles, blocks=self.settings.blocks, segmented=self.settings.regions == "segments")
        pairs = window.batch.in_groups(measure, window.at(LAYERS, 0), window.at(LAYERS, 1), link_to(window, 1).packed)
        return window.batch.without_found(LAYERS).with_found(**{PAIR: pairs})

    def _restore(self, window: Window) -> Batch:
        batch, reach, pictures = window.batch.without_found(PAIR), self.settings.window, []
        if window.shot.length == 1:
            return batch
        profiles = batch.in_groups(
            lambda pairs, present: flicker_free(traced(pairs), present),
            window.around(PAIR, reach),
            window.present(reach),
        )
        for picture, *profile in zip(batch.singles(), *profiles, strict=True):
            change = interpolated(Profile(*profile), dye_layers(picture)[0], self.settings.blocks)
            pictures.append(with_flicker_removed(picture, self.strength * change))
        return Batch.joined(pictures)


def _voting_layers(window: Window) -> Batch:
    batch = window.batch
    return batch.with_found(**{LAYERS: reduced_layers(batch, motion_size(batch.size, PIXELS))})


def chained(first: Profile, onward: Profile) -> Profile:
    """Equations 16 and 17: each grey level followed one picture further. It is as reliable as its weakest step."""
    arrived = grey_levels(first.error.device) + first.error
    reliability = torch.minimum(first.reliability, read_profile(onward.reliability, arrived))
    return Profile(first.error + read_profile(onward.error, arrived), reliability)


def traced(pairs: Tensor) -> Profile:
    """(window, T, ...): the profile from each centre picture to every one of its window, from their `pair_profiles`."""
    pairs = pairs.permute(1, 2, 3, 0, 4, 5, 6)
    reach, some = len(pairs) // 2, pairs[0, 0, 0]
    profiles = [Profile(some.new_zeros(some.shape), some.new_ones(some.shape))]
    for distance in range(reach):
        profiles.append(chained(profiles[-1], Profile(*pairs[reach + distance, 0])))
        profiles.insert(0, chained(profiles[0], Profile(*pairs[reach - distance - 1, 1])))
    return Profile(*map(torch.stack, zip(*profiles, strict=True)))


def flicker_free(profiles: Profile, present: Tensor) -> Profile:
    """Equations 14 and 15, with a weighted line in place of the mean, so that a fade survives at a shot's ends."""
    (errors, votes), reach, present = profiles, present.shape[1] // 2, present.T.contiguous()[..., None, None, None]
    times = torch.arange(-reach, reach + 1.0, device=errors.device).view(-1, 1, 1, 1, 1)
    weights = (votes / (votes + ENOUGH_VOTES) + LEAST_RELIABILITY) * torch.cos(times / (reach + 1) * torch.pi / 2)
    weights *= present
    total = weights.sum(0)
    middle, mean = (weights * times).sum(0) / total, (weights * errors).sum(0) / total
    leverage = weights * (times - middle)
    slope = (leverage * errors).sum(0) / ((leverage * times).sum(0) + SLOPE_RIDGE * total / present.sum(0))
    return Profile(mean - slope * middle, total)


def interpolated(profile: Profile, layers: Tensor, blocks: int) -> Tensor:
    """Equation 11: the change of each pixel of one picture, from the blocks around it, by nearness and reliability."""
    height, width = size_of(layers)
    table = torch.stack([profile.error * profile.reliability, profile.reliability], dim=1).unflatten(2, (blocks, -1))
    x, y = pixel_grid((height, width), layers.device)
    level = (layers * (table.shape[-1] - 1)).add_(0.5).div_(table.shape[-1])
    places = torch.stack(torch.broadcast_tensors(level, (x + 0.5) / width, (y + 0.5) / height), dim=-1)
    read = functional.grid_sample(table, places.mul_(2).sub_(1)[:, None], padding_mode="border", align_corners=False)
    return read[:, 0, 0] / read[:, 1, 0]
