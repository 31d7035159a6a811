import numpy as np
import pytest

from reelwright.enhance.blending import Unblend
from reelwright.pixels import PixelFormat
from reelwright.training.enhance import damage
from tests.enhance.pictures import GREY, as_planes, lumas, psnr, run, scene
from tests.stages_on_clips import assert_the_plan_changes_no_bit


def blended(radius, count=22):
    frames = scene(count + 2 * radius, pace=0.6)
    return damage.blend_frames(frames, radius), frames[radius:-radius]


@pytest.mark.parametrize("radius", [1, 2])
def test_blended_frames_are_parted(radius):
    frames, truth = blended(radius)
    assert psnr(lumas([Unblend()], frames), truth) > psnr(frames, truth) + 3


def test_colour_is_parted_with_the_luma():
    format = PixelFormat("yuv", 10, (2, 2))
    clip, truth = (as_planes(frames, format) for frames in blended(1))
    (picture,) = run([Unblend()], clip, format, range(10, 11))
    for after, before, true in zip(picture, clip[10], truth[10], strict=True):
        assert np.std(after.astype(float) - true) < 0.6 * np.std(before.astype(float) - true)


@pytest.mark.parametrize("pace", [0, 0.05, 0.3, 1])
@pytest.mark.parametrize("seed", range(3))
def test_frames_that_were_never_blended_keep_their_very_samples(seed, pace):
    clip = as_planes(scene(22, seed=seed, pace=pace))
    for picture, planes in zip(run([Unblend()], clip), clip, strict=True):
        assert np.array_equal(picture[0], planes[0])


def test_no_bit_of_a_parted_blend_depends_on_the_plan():
    assert_the_plan_changes_no_bit([Unblend()], as_planes(blended(1)[0]), GREY)


@pytest.mark.parametrize("seed", range(3))
def test_smooth_motion_with_a_repeated_frame_is_no_blend(seed):
    clip = as_planes(np.insert(frames := scene(14, seed=seed, pace=0.03), 6, frames[6], 0))
    for picture, planes in zip(run([Unblend()], clip), clip, strict=True):
        assert np.array_equal(picture[0], planes[0])
