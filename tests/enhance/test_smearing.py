import cv2
import numpy as np
import pytest
import torch

from reelwright.enhance.blending import Unblend
from reelwright.enhance.smearing import Unsmear, find_smears, spectrum
from reelwright.pixels import PixelFormat
from reelwright.synthetic.scenes import render_scene
from reelwright.training.enhance import damage
from tests.device_work import count_device_work
from tests.enhance.pictures import GREY, as_planes, lumas, psnr, run
from tests.stages_on_clips import as_a_gpu_restores, assert_the_plan_changes_no_bit


def picture(seed=0):
    """Textured all over, as a smear can only be found in texture."""
    texture = cv2.GaussianBlur(np.random.default_rng(seed).standard_normal((201, 263), np.float32), (0, 0), 1)
    return damage.quantise(0.15 + 0.7 * render_scene(seed, 1, 201, 263) + 0.12 * texture)


def find_smear(luma):
    return find_smears(spectrum(torch.from_numpy(luma))[None])


def smeared(frames, length, angle):
    return damage.quantise(cv2.filter2D(frames[0], -1, damage.line_kernel(length, angle))[None])


@pytest.mark.parametrize(("length", "angle"), [(5, 0), (9, np.pi / 2), (8, 0.6), (14, 2.4)])
def test_a_smear_is_found_and_undone(length, angle):
    truth = picture()
    frames = smeared(truth, length, angle)
    smear = find_smear(frames[0])
    found, true = complex(float(smear.across), float(smear.down)), length * np.exp(1j * angle)
    assert min(abs(found - true), abs(found + true)) < 0.4
    assert psnr(lumas([Unsmear()], frames), truth) > psnr(frames, truth) + 3


@pytest.mark.parametrize("format", [PixelFormat("yuv", 10, (2, 2), full_range=False), PixelFormat("rgb", 16)])
def test_colour_pictures_are_sharpened_and_keep_their_layout(format):
    (before,), (truth,) = as_planes(smeared(picture(), 9, 0), format), as_planes(picture(), format)
    after = run([Unsmear()], [before], format)[0]
    assert [(plane.shape, plane.dtype) for plane in after] == [(plane.shape, plane.dtype) for plane in before]
    assert np.std(after[0].astype(float) - truth[0]) < 0.8 * np.std(before[0].astype(float) - truth[0])


def test_a_sharp_thing_in_a_smeared_picture_stays_and_sets_off_no_ringing():
    truth = picture()
    frames, thing = smeared(truth, 9, 0), np.s_[:, 90:120, 110:140]
    frames[thing] = truth[thing]
    result = lumas([Unsmear()], frames)
    assert psnr(result[thing], truth[thing]) > 40
    assert psnr(result[:, 90:120], truth[:, 90:120]) > psnr(frames[:, 90:120], truth[:, 90:120]) + 1


def test_a_blended_pan_is_not_sharpened_twice():
    truth = np.stack([picture()[0, :, 3 * time : 3 * time + 190] for time in range(23)])
    frames, middle = damage.blend_frames(truth, 1), np.s_[8:13]
    once, both = (lumas(stages, frames)[middle] for stages in ([Unblend()], [Unblend(), Unsmear()]))
    assert find_smear(once[2]).certainty > 0 and np.array_equal(both, once)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "change",
    [
        lambda luma: luma,
        lambda luma: cv2.GaussianBlur(luma, (0, 0), 2),
        lambda luma: (luma + np.roll(luma, 6, 1)) / 2,
        lambda luma: 0 * luma,
        lambda luma: luma[:40],
    ],
    ids=["sharp", "out of focus", "ghost", "blank", "tiny"],
)
def test_other_pictures_keep_their_very_samples(change, seed):
    clip = as_planes(change(picture(seed)[0])[None])
    assert np.array_equal(run([Unsmear()], clip)[0][0], clip[0][0])


def test_a_gpu_sharpens_only_the_smeared_picture_and_is_never_waited_for():
    clip = as_planes(np.concatenate([picture(), smeared(picture(), 9, 0), 0 * picture()]))
    sharp, mended, blank = as_a_gpu_restores([Unsmear()], clip, GREY)
    assert np.array_equal(sharp, clip[0]) and np.array_equal(blank, clip[2])
    assert np.allclose(mended, run([Unsmear()], clip)[1], atol=1) and not np.array_equal(mended, clip[1])
    assert count_device_work([Unsmear()], clip, GREY).waits == 0
    assert_the_plan_changes_no_bit([Unsmear()], clip, GREY)
