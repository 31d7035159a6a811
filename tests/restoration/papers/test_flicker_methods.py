"""The rules that every flicker method keeps."""

from functools import cache

import numpy as np
import pytest

from reelwright.pixels import PixelFormat
from reelwright.restoration.flicker.local import LocalFlicker
from reelwright.restoration.flicker.mains import MainsFlicker
from reelwright.restoration.flicker.profiles import ProfileFlicker, ProfileSettings
from tests.device_work import count_device_work
from tests.restoration.papers.shots import FLOAT_GREY, after_motion, error_left, restore, restore_planes, rms, scene
from tests.stages_on_clips import as_a_gpu_restores, assert_the_plan_changes_no_bit

METHODS = {
    "local": LocalFlicker,
    "mains": MainsFlicker,
    "profiles": lambda strength: ProfileFlicker(strength, ProfileSettings(blocks=2)),
    "segments": lambda strength: ProfileFlicker(strength, ProfileSettings(blocks=2, regions="segments")),
}
MIDDLE = range(9, 11)


@pytest.fixture(params=METHODS)
def method(request):
    return METHODS[request.param]


def beat(count, phase=0.0):
    return (1 + 0.15 * np.sin(2 * np.pi * 0.3 * np.arange(count) + phase))[:, None, None].astype(np.float32)


@cache
def flickering():
    return scene(20) * beat(20)


def test_flicker_goes_and_a_fade_stays_to_the_ends_of_the_shot(method):
    fade = np.linspace(1, 0.55, 20)[:, None, None]
    for wanted in (range(1), MIDDLE, range(19, 20)):
        assert error_left(method(1), scene(20) * fade, scene(20) * fade * beat(20, 2.5), wanted) < 0.35


def test_strength_scales_the_correction(method):
    full, half = (restore(method(strength), flickering(), MIDDLE) - flickering()[MIDDLE] for strength in (1, 0.5))
    assert rms(half - full / 2) < 0.05 * rms(full)


def test_steady_footage_and_its_grain_are_left_alone(method):
    grainy = scene(20) + np.random.default_rng(0).normal(0, 0.01, scene(20).shape)
    assert rms(restore(method(1), grainy, MIDDLE) - grainy[MIDDLE]) < 0.003


def test_no_bit_depends_on_the_plan(method):
    count = method(1).reach + 6
    frames = (scene(48)[:count] * beat(count))[:, :21, :27].copy()
    assert_the_plan_changes_no_bit(after_motion(method(1)), frames, FLOAT_GREY)
    whole = restore(method(1), frames, range(count - 5, count))
    assert np.array_equal(restore(method(1), frames, range(count - 1, count)), whole[-1:])


def test_a_gpu_gives_the_same_pictures_and_is_never_waited_for(method):
    stages, frames = after_motion(method(1)), flickering()[:12, :24, :32].copy()
    assert rms(as_a_gpu_restores(stages, frames, FLOAT_GREY) - restore(method(1), frames)) < 0.001
    assert count_device_work(stages, [(frame,) for frame in frames], FLOAT_GREY).waits == 0


def test_each_dye_layer_is_steadied_by_itself(method):
    truth = scene(20, colour=True)
    assert error_left(method(1), truth, truth * np.stack([beat(20), beat(20, 1), beat(20) ** 0], -1), MIDDLE) < 0.25


def test_grey_stored_as_rgb_stays_exactly_grey_and_alpha_is_kept(method):
    codes = np.rint(flickering() * 65535).astype(np.uint16)
    frames = [(frame, frame, frame, frame) for frame in codes]
    (picture,) = restore_planes(method(1), frames, PixelFormat("rgb", 16, alpha=True), range(9, 10))
    red, green, blue, alpha = picture.planes
    assert np.array_equal(red, green) and np.array_equal(green, blue) and np.array_equal(alpha, codes[9])
    assert rms(red / 65535 - scene(20)[9]) < 0.01
    assert picture.notes["flicker_correction"] == pytest.approx(np.abs(red / 65535 - flickering()[9]).mean(), rel=0.01)


def test_tinted_yuv_of_odd_size_keeps_its_tone(method):
    format = PixelFormat("yuv", 10, (2, 2), full_range=False)

    def tinted(luma):
        planes = 64 + 876 * luma[:39, :63], 512 - 120 * luma[::2, ::2], 512 + 90 * luma[::2, ::2]
        return tuple(np.rint(plane).astype(np.uint16) for plane in planes)

    (picture,) = restore_planes(method(1), [tinted(frame) for frame in flickering()], format, range(9, 10))
    for after, before, truth in zip(picture.planes, tinted(flickering()[9]), tinted(scene(20)[9]), strict=True):
        assert rms(after - truth.astype(float)) < 0.25 * rms(before - truth.astype(float))


@pytest.mark.parametrize(("count", "size"), [(1, (8, 8)), (2, (3, 5)), (3, (16, 2)), (9, (1, 1))])
@pytest.mark.parametrize("level", [0, 0.5, 1])
def test_short_blank_and_tiny_shots_pass_unchanged(method, count, size, level):
    frames = np.full((count, *size), level, np.float32)
    assert np.allclose(restore(method(1), frames), frames, atol=1e-4)
