import numpy as np
import pytest
import torch

from reelwright.restoration.flicker.local import LocalFlicker, strongest_signals, trend_taps
from reelwright.restoration.flicker.pair_fields import flicker_change, flicker_strength
from tests.lamps import lit_by_lamp, panned
from tests.restoration.papers.shots import error_left, restore, rms, scene

MIDDLE = range(11, 14)


def test_the_mixing_model_is_symmetric_and_maps_one_picture_to_the_other():
    first, second = 0.3 + 0.6 * torch.rand(2, 1, 4, 4, generator=torch.Generator().manual_seed(0))
    strength = flicker_strength(first, second)
    assert torch.allclose(strength, -flicker_strength(second, first))
    assert torch.allclose(first + flicker_change(first, strength), second, atol=0.01)


def test_the_filter_takes_out_one_picture_s_flash_and_leaves_a_ramp():
    taps = trend_taps(range(-12, 12), 12, torch.device("cpu"))
    assert float(taps.sum()) == pytest.approx(0, abs=1e-5)
    assert float(taps[11] - taps[12]) == pytest.approx(-0.94, abs=0.01)


@pytest.mark.parametrize(("texture", "left"), [(1, 0.15), (0, 0.5)], ids=["textured", "plain wall"])
def test_a_doorway_is_steadied_and_the_rest_is_not_touched(texture, left):
    truth = 0.4 + texture * (scene(24) - 0.4)
    damaged = truth.copy()
    damaged[:, 8:32, 10:30] *= 1 + 0.2 * np.sin(2.3 * np.arange(24))[:, None, None]
    error = restore(LocalFlicker(), damaged, MIDDLE) - truth[MIDDLE]
    assert rms(error[:, 10:30, 12:28]) < left * rms((damaged - truth)[MIDDLE, 10:30, 12:28])
    assert rms(error[:, :, 34:]) < 0.002


def test_two_lamps_are_told_apart():
    damaged = lit_by_lamp(lit_by_lamp(scene(24), 1, 0.2), 2, 0.42)
    assert error_left(LocalFlicker(), scene(24), damaged, MIDDLE) < 0.3


def test_a_lamp_s_light_is_followed_through_a_pan():
    wide = scene(24, width=64 + 46, pace=0)
    assert error_left(LocalFlicker(), panned(wide, 2), panned(lit_by_lamp(wide, 1, 0.3), 2), MIDDLE) < 0.35


def test_what_is_too_fast_to_follow_is_not_taken_for_light():
    frames = scene(24, pace=0).copy()
    frames[:, 10:30, 20:44] = np.random.default_rng(0).uniform(0.1, 0.7, (24, 10, 12)).repeat(2, 1).repeat(2, 2)
    assert rms((restore(LocalFlicker(), frames, MIDDLE) - frames[MIDDLE])[:, 10:30, 20:44]) < 0.01


def test_the_power_method_finds_the_library_s_eigenvectors():
    fields = torch.randn(24, 40, generator=torch.Generator().manual_seed(0))
    expected = torch.linalg.eigh(fields @ fields.T).eigenvectors[:, [-1, -2]]
    assert torch.allclose((strongest_signals(fields @ fields.T, 2).T @ expected).abs(), torch.eye(2), atol=1e-3)
