import numpy as np
import pytest
import torch

from reelwright.restoration.flicker.profiles import ProfileFlicker, ProfileSettings
from reelwright.restoration.flicker.profiles.estimate import LEVELS, Profile, fit_cubic, grey_levels
from reelwright.restoration.flicker.profiles.regions import region_of
from reelwright.restoration.flicker.profiles.stage import chained
from tests.restoration.papers.shots import error_left, exposures, restore, rms, scene

MIDDLE = range(9, 13)


@pytest.mark.parametrize("regions", ["blocks", "segments"])
def test_flicker_that_depends_on_grey_level_and_on_place_is_removed(regions):
    truth = scene(20)
    damaged = truth ** exposures(20, 1, 0.2) * exposures(20, 2) ** np.linspace(-1, 1, 64)
    assert error_left(ProfileFlicker(1, ProfileSettings(regions=regions)), truth, damaged, MIDDLE) < 0.4


def test_a_large_blotch_does_not_darken_or_lighten_the_rest():
    frames = scene(20).copy()
    frames[10, 10:26, 8:28] = 0
    restored = restore(ProfileFlicker(1, ProfileSettings(blocks=2)), frames, MIDDLE)
    assert rms(restored - frames[MIDDLE]) < 0.004


def test_unreliable_levels_do_not_bend_the_fit():
    levels = grey_levels(torch.device("cpu"))
    curve = 0.2 * levels * (1 - levels)
    unreliable = torch.arange(LEVELS) % 3 == 1
    fitted = fit_cubic(Profile(curve + 0.2 * unreliable, torch.where(unreliable, 1e-5, 0.03)))
    assert torch.allclose(fitted.error, curve, atol=0.001)


def test_tracing_reads_the_next_profile_where_a_level_arrives():
    levels = grey_levels(torch.device("cpu"))
    traced = chained(Profile(torch.full((LEVELS,), 0.25), torch.full((LEVELS,), 0.6)), Profile(0.1 * levels, levels))
    assert (float(traced.error[8]), float(traced.reliability[8])) == pytest.approx((0.25 + 0.1 * 0.5, 0.5))
    assert float(traced.reliability[20]) == pytest.approx(0.6)


def test_regions_part_light_from_dark():
    luma = torch.full((1, 20, 20), 0.2)
    luma[:, 5:15, 5:15] = 0.8
    regions = region_of(luma[None], 1).view(20, 20)
    assert not set(regions[7:13, 7:13].flatten().tolist()) & set(regions[:3].flatten().tolist())
