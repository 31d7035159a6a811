import numpy as np
import pytest
import torch

from reelwright.restoration.flicker.mains import MainsFlicker, find_beat
from reelwright.restoration.flicker.pair_fields import Steps
from tests.lamps import lit_by_mains
from tests.restoration.papers.shots import error_left, restore, scene

MIDDLE = range(22, 25)


def beat_of(strength):
    return map(float, find_beat(Steps(range(-30, 30), strength[None], torch.ones_like(strength))))


@pytest.mark.parametrize("duty", [None, 0.3])
@pytest.mark.parametrize("cycles", [100 / 240, 120 / 1000, 100 / 2000, 100 / 120])
def test_the_beat_is_found_and_not_one_of_its_harmonics(cycles, duty):
    light = lit_by_mains(np.full((61, 16, 8), 0.5), 0, cycles, 0.5, duty)
    strength = torch.from_numpy(np.diff(np.log(light), axis=0) / 2)
    frequency, certainty = beat_of(strength.float())
    assert frequency == pytest.approx(min(cycles, 1 - cycles), abs=0.001)
    assert certainty == 1


@pytest.mark.parametrize(("cycles", "bands", "duty"), [(0.05, 0, None), (100 / 240, 0.5, None), (1.11, 3, 0.4)])
def test_slow_beats_and_rolling_bands_are_removed(cycles, bands, duty):
    damaged = lit_by_mains(scene(46), 0, cycles, bands, duty)
    assert error_left(MainsFlicker(), scene(46), damaged, MIDDLE) < 0.3


@pytest.mark.parametrize("dimming", [(15, 30), (20, 24), (0, 45)])
def test_a_light_that_is_dimmed_is_no_beat(dimming):
    frames = scene(46) * np.interp(np.arange(46), dimming, [1, 0.5]).astype(np.float32)[:, None, None]
    assert np.array_equal(restore(MainsFlicker(), frames, MIDDLE), frames[MIDDLE])


def test_something_fast_in_one_corner_does_not_hide_a_slow_beat():
    light = lit_by_mains(np.full((61, 16, 8), 0.5), 0, 0.05, 0)
    light[:, :8, :2] *= np.random.default_rng(0).lognormal(0, 0.2, (61, 8, 2))
    strength = torch.from_numpy(np.diff(np.log(light), axis=0) / 2)
    frequency, certainty = beat_of(strength.float())
    assert frequency == pytest.approx(0.05, abs=0.002) and certainty > 0.9
