"""Profiles traced over the window and applied to the picture: sections 4.1 and 5."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Literal

import torch
from pydantic import Field
from torch import Tensor
from torch.nn import functional

from reelwright.motion.warp import pixel_grid, size_of
from reelwright.restoration.flicker.dye_layers import dye_layers, with_flicker_removed
from reelwright.restoration.flicker.pair_fields import SLOPE_RIDGE, Reduced, pair_windows
from reelwright.restoration.flicker.profiles.estimate import Profile, grey_levels, pair_profiles, read_profile
from reelwright.section import Section
from reelwright.stages.picture import Picture
from reelwright.stages.stage import ShotFacts, Stage

# About how many pixels vote.
PIXELS = 26_000
# The share of a block's pixels that makes a grey level half reliable. More votes than that add little.
ENOUGH_VOTES = 2e-4
# A level without votes still has the fitted curve's error, which is better than none.
LEAST_RELIABILITY = 0.1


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
        self.reach = settings.window

    def run(self, pictures: Iterator[Picture], shot: ShotFacts, wanted: range) -> Iterator[Picture]:
        blocks = self.settings.blocks
        measure = partial(pair_profiles, blocks=blocks, segmented=self.settings.regions == "segments")
        coarse = (Reduced.of(picture, PIXELS) for picture in pictures)
        for reduced, pairs in pair_windows(coarse, measure, shot, wanted, self.reach):
            picture = reduced.picture
            if pairs:
                change = interpolated(flicker_free(traced(pairs), self.reach), dye_layers(picture), blocks)
                picture = with_flicker_removed(picture, self.strength * change)
            yield picture


def chained(first: Profile, onward: Profile) -> Profile:
    """Equations 16 and 17: each grey level followed one picture further. It is as reliable as its weakest step."""
    arrived = grey_levels(first.error.device) + first.error
    reliability = torch.minimum(first.reliability, read_profile(onward.reliability, arrived))
    return Profile(first.error + read_profile(onward.error, arrived), reliability)


def traced(pairs: Mapping[int, tuple[Profile, Profile]]) -> dict[int, Profile]:
    """The profile from the centre picture to each one of its window, itself included."""
    some = next(iter(pairs.values()))[0].error
    profiles = {0: Profile(torch.zeros_like(some), torch.ones_like(some))}
    for start in range(max(pairs) + 1):
        profiles[start + 1] = chained(profiles[start], pairs[start][0])
    for start in range(-1, min(pairs) - 1, -1):
        profiles[start] = chained(profiles[start + 1], pairs[start][1])
    return profiles


def flicker_free(profiles: Mapping[int, Profile], reach: int) -> Profile:
    """Equations 14 and 15, with a weighted line in place of the mean, so that a fade survives at a shot's ends."""
    errors = torch.stack([profile.error for profile in profiles.values()])
    votes = torch.stack([profile.reliability for profile in profiles.values()])
    times = errors.new_tensor(list(profiles))[:, None, None, None]
    weights = (votes / (votes + ENOUGH_VOTES) + LEAST_RELIABILITY) * torch.cos(times / (reach + 1) * torch.pi / 2)
    total = weights.sum(0)
    middle, mean = (weights * times).sum(0) / total, (weights * errors).sum(0) / total
    leverage = weights * (times - middle)
    slope = (leverage * errors).sum(0) / ((leverage * times).sum(0) + SLOPE_RIDGE * total / len(profiles))
    return Profile(mean - slope * middle, total)


def interpolated(profile: Profile, layers: Tensor, blocks: int) -> Tensor:
    """Equation 11: each pixel's change, from the blocks around it, by their nearness and their reliability."""
    height, width = size_of(layers)
    table = torch.stack([profile.error * profile.reliability, profile.reliability], dim=1).unflatten(2, (blocks, -1))
    x, y = pixel_grid((height, width), layers.device)
    level = (layers * (table.shape[-1] - 1)).add_(0.5).div_(table.shape[-1])
    places = torch.stack(torch.broadcast_tensors(level, (x + 0.5) / width, (y + 0.5) / height), dim=-1)
    read = functional.grid_sample(table, places.mul_(2).sub_(1)[:, None], padding_mode="border", align_corners=False)
    return read[:, 0, 0] / read[:, 1, 0]
