from functools import cache

import cv2
import numpy as np
import pytest

from reelwright.errors import UsageError
from reelwright.pixels import PixelFormat
from reelwright.shots.shot import Area
from reelwright.viewing.fading import with_dyes_restored
from reelwright.viewing.look import Look, lattice
from reelwright.viewing.stages import Grade, Reframe
from tests.device_work import count_device_work
from tests.stages_on_clips import as_a_gpu_restores, assert_the_plan_changes_no_bit, results

RGB = PixelFormat("rgb", 10)


@cache
def scenes():
    """(6, points, 3): five ordinary ones, and a sunset."""
    generator = np.random.default_rng(0)
    stills = (generator.uniform(0, 1, (6, 2000, 1)) * generator.normal(1, (0.1, 0.04, 0.1), (6, 2000, 3))).clip(0, 1)
    stills[5] = stills[5] * (0.6, 0.5, 0.2) + (0.35, 0.05, 0)
    return stills


def faded(levels, left=(0.4, 0.88, 0.7), stain=(0.98, 0.85, 0.8)):
    return stain * (0.03 + 0.97 * levels) ** left


def write_cube(path, values):
    np.savetxt(path, values.reshape(-1, 3), "%.5f", header=f"LUT_3D_SIZE {len(values)}", comments="")
    return str(path)


def test_a_log_scan_gets_cineons_black_and_grey_and_keeps_its_highlights():
    black, grey, white, above = Look(log=True).shown(np.outer([95, 467, 685, 720], [1, 1, 1]) / 1023)[:, 1]
    assert (black, grey) == pytest.approx((0, 0.18 ** (1 / 2.2)), abs=0.005)
    assert 0.95 < white < above < 1


def test_faded_dyes_come_back_and_a_sunset_keeps_its_colour():
    shown = with_dyes_restored(Look(), faded(scenes())).shown(faded(scenes()))
    assert np.abs(shown - scenes()).mean() < 0.035 < np.abs(faded(scenes()) - scenes()).mean() / 2
    assert shown[5].mean(axis=0) == pytest.approx(scenes()[5].mean(axis=0), abs=0.05)


@pytest.mark.parametrize("stock", ["sound colour", "black and white", "toned", "tinted by the shot"])
def test_film_that_has_not_faded_stays_as_it_is(stock):
    grey = scenes()[..., 1:2].repeat(3, axis=2)
    tints = np.random.default_rng(0).uniform(0.3, 1, (6, 1, 3))
    stills = {"sound colour": scenes(), "black and white": grey, "toned": faded(grey)}.get(stock, grey * tints)
    assert with_dyes_restored(Look(), stills).is_plain


def test_the_cube_for_a_colourist_gives_the_same_colours(tmp_path):
    look = with_dyes_restored(Look(), faded(scenes()))
    (tmp_path / "look.cube").write_text(look.as_cube())
    assert Look(lut=str(tmp_path / "look.cube")).shown(faded(scenes())) == pytest.approx(
        look.shown(faded(scenes())), abs=0.025
    )


@pytest.mark.parametrize("text", [None, "LUT_3D_SIZE 3\n0 0 0\n", "a shopping list"])
def test_a_missing_or_broken_lut_is_named(tmp_path, text):
    if text:
        (tmp_path / "own.cube").write_text(text)
    with pytest.raises(UsageError, match=r"own\.cube: .*access\.lut"):
        Grade(Look(lut=str(tmp_path / "own.cube")))


def test_a_lut_reaches_rgb_and_subsampled_yuv_alike(tmp_path):
    stages = [Grade(Look(lut=write_cube(tmp_path / "swap.cube", lattice(2)[..., ::-1])))]
    picture = np.full((4, 4, 3), (200, 120, 40), np.uint8)
    (rgb,) = results(stages, [tuple(picture.transpose(2, 0, 1).copy())], PixelFormat("rgb"))
    assert np.array_equal(np.dstack(rgb.planes), picture[..., ::-1])
    (y, v, u), swapped = (cv2.split(cv2.cvtColor(picture, way)) for way in (cv2.COLOR_RGB2YCrCb, cv2.COLOR_BGR2YCrCb))
    (yuv,) = results(stages, [(y, u[:2, :2].copy(), v[:2, :2].copy())], PixelFormat("yuv", 8, (2, 2)))
    assert [yuv.planes[plane][0, 0] for plane in (0, 2, 1)] == pytest.approx([own[0, 0] for own in swapped], abs=1)


def test_a_new_frame_crops_and_is_black_beyond_the_old():
    planes = tuple(np.arange(100, 100 + side * side, dtype=np.uint16).reshape(side, side) for side in (8, 4, 4))
    (framed,) = results([Reframe(Area(2, -2, 6, 6))], [planes], PixelFormat("yuv", 10, (2, 2), full_range=False))
    assert np.array_equal(framed.planes[0], np.pad(planes[0][2:6, :6], ((0, 0), (2, 0)), constant_values=64))
    assert np.array_equal(framed.planes[1], np.pad(planes[1][1:3, :3], ((0, 0), (1, 0)), constant_values=512))


def test_the_plan_changes_no_bit_and_a_gpu_gives_the_looks_colours_without_a_wait():
    codes = np.random.default_rng(0).integers(120, 800, (6, 3, 9, 11), np.uint16)
    stages, frames = [Grade(Look(log=True))], list(map(tuple, codes))
    assert_the_plan_changes_no_bit(stages, frames, RGB)
    shown = np.moveaxis(as_a_gpu_restores(stages, frames, RGB), 1, 3) / 1023
    assert shown == pytest.approx(Look(log=True).shown(np.moveaxis(codes, 1, 3) / 1023), abs=0.004)
    work = count_device_work([Reframe(Area(1, 1, 8, 8)), *stages], frames, RGB)
    assert work.waits == 0 and len(frames) * work.launches < 50
