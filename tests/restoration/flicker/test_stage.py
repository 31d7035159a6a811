import numpy as np
import pytest

from reelwright.motion.stage import Motion, MotionSettings
from reelwright.restoration.flicker.stage import Flicker
from reelwright.synthetic.damage import add_flicker, add_grain
from reelwright.synthetic.scenes import render_scene
from tests.float_frames import as_frames, restored_shot

TIMES = np.arange(40)


@pytest.fixture(scope="module")
def clean():
    return add_grain(np.random.default_rng(0), 0.1 + 0.6 * render_scene(20, len(TIMES), 144, 192, pace=0.2), 0.01)


def steadied_pictures(frames, strength=1.0):
    return restored_shot([Motion(MotionSettings(pixels=7000)), Flicker(strength)], frames)


def deflickered(frames, strength=1.0):
    return as_frames(steadied_pictures(frames, strength))


def steps(frames, truth):
    error = (frames - truth).reshape(len(truth), 6, 24, 8, 24, -1).mean((2, 4))
    return np.diff(error, axis=0).std((0, 1, 2))


def test_uneven_nonlinear_flicker_goes_and_grain_stays(clean):
    damaged = add_flicker(np.random.default_rng(1), clean, 1)
    restored = deflickered(damaged)
    assert steps(restored, clean) < 0.15 * steps(damaged, clean)
    fine_before, fine_after = np.diff(clean, axis=2), np.diff(restored, axis=2)
    assert (fine_before * fine_after).sum() / (fine_before**2).sum() == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize(
    "exposure",
    [np.ones(40), np.interp(TIMES, [10, 30], [1, 0]), np.where(TIMES < 18, 0.6, 1.2), np.where(TIMES == 20, 1.4, 1)],
    ids=["steady", "fade to black", "lamp switched on", "flash"],
)
def test_footage_without_flicker_keeps_its_light(clean, exposure):
    frames = (clean * exposure[:, None, None]).astype(np.float32)
    assert np.abs(deflickered(frames) - frames).mean((1, 2)).max() < 0.6 / 255


def test_a_wing_that_beats_over_a_third_of_the_frame_is_no_flicker(clean):
    wing = np.exp(-((np.hypot(*(np.indices((144, 192)) - [[[24]], [[140]]])) / 44) ** 4))
    frames = (clean + (0.5 + 0.5 * np.sin(2 * TIMES))[:, None, None] * wing * 0.6 * (0.8 - clean)).astype(np.float32)
    assert np.abs(deflickered(frames) - frames).mean() < 0.6 / 255


def test_a_dissolve_without_flicker_is_kept(clean):
    share = np.interp(TIMES, [8, 32], [0, 1])[:, None, None]
    frames = ((1 - share) * clean + share * clean[:, ::-1, ::-1]).astype(np.float32)
    assert np.abs(deflickered(frames) - frames).mean() < 0.6 / 255


@pytest.mark.parametrize(
    "exposure", [np.interp(TIMES, [12, 28], [1, 0.3]), np.where(TIMES < 18, 0.5, 1)], ids=["fade", "lamp"]
)
def test_a_real_change_survives_under_flicker(clean, exposure):
    truth = clean * exposure[:, None, None]
    damaged = truth * np.random.default_rng(2).uniform(0.92, 1.08, (len(truth), 1, 1))
    ratios = deflickered(damaged.astype(np.float32)).mean((1, 2)) / truth.mean((1, 2))
    assert np.abs(ratios - 1).max() < 0.08
    assert np.diff(ratios).std() < 0.025


def test_flicker_between_two_bounds_is_levelled_at_their_middle_though_its_mean_is_off(clean):
    gains = np.random.default_rng(7).permutation(0.8 + 0.4 * np.linspace(0, 1, len(clean)) ** 1.3)
    assert gains.mean() < 0.98
    restored = deflickered((clean * gains[:, None, None]).astype(np.float32))
    assert restored.mean() / clean.mean() == pytest.approx(1, abs=0.012)


def test_each_dye_layer_is_steadied_by_itself(clean):
    truth = clean[:20, ..., None] * np.float32([1, 0.8, 0.6])
    damaged = truth * np.random.default_rng(3).uniform(0.9, 1.1, (20, 1, 1, 3)).astype(np.float32)
    assert (steps(deflickered(damaged), truth) < 0.15 * steps(damaged, truth)).all()


def test_black_and_white_stored_as_colour_stays_exactly_grey(clean):
    restored = deflickered(add_flicker(np.random.default_rng(4), clean[:12], 1)[..., None].repeat(3, axis=3))
    assert np.ptp(restored, axis=3).max() == 0


def test_half_strength_leaves_half_of_the_flicker(clean):
    damaged = add_flicker(np.random.default_rng(5), clean[:20], 1)
    assert steps(deflickered(damaged, 0.5), clean[:20]) / steps(damaged, clean[:20]) == pytest.approx(0.5, abs=0.08)


@pytest.mark.parametrize(("exposure", "least", "most"), [(0, 0.9, 1.1), (0.03, 0, 0.6)])
def test_faint_unevenness_is_flicker_only_where_the_exposure_flickers_too(exposure, least, most):
    rng = np.random.default_rng(6)
    truth = np.stack([0.2 + 0.5 * render_scene(20, 1, 144, 192)[0]] * 30)[..., None].repeat(3, axis=3)
    tilt = np.cos(np.linspace(0, 2 * np.pi, 192))[:, None]
    gains, tilts = rng.normal(0, 1, (2, 30, 1, 1, 1))
    damaged = (truth * (1 + exposure * gains) + 0.002 * tilts * tilt).astype(np.float32)

    def tilting(frames):
        error = frames - truth * frames.mean((1, 2, 3), keepdims=True) / truth.mean()
        return np.diff((error * tilt).mean((1, 2, 3))).std()

    assert least <= tilting(deflickered(damaged)) / tilting(damaged) <= most


def test_flicker_that_swells_for_several_frames_goes(clean):
    gains = 1 + np.random.default_rng(8).normal(0, 0.006, len(clean))
    gains[[7, 8, 9, 10, 26, 27, 28, 29, 30]] += 0.05, 0.09, 0.08, 0.03, 0.04, 0.08, 0.1, 0.07, 0.03
    damaged = (clean * gains[:, None, None]).astype(np.float32)
    assert steps(deflickered(damaged), clean) < 0.25 * steps(damaged, clean)


@pytest.mark.parametrize("flicker", [0, 0.04])
def test_lightning_stays_while_the_flicker_around_it_goes(clean, flicker):
    flashes, light = [6, 8, 9, 21, 22, 24, 33], np.full(len(clean), 0.4)
    light[flashes] *= 1.9, 2.6, 1.9, 2.2, 1.8, 2.8, 2
    damaged = clean * (light * np.random.default_rng(9).normal(1, flicker, len(clean)))[:, None, None]
    restored = deflickered(damaged.astype(np.float32))
    assert np.abs(restored - damaged)[flashes].max() < 1 / 255
    assert np.delete(restored, flashes, 0).mean((1, 2)).std() < 0.012 * 0.4 * clean.mean()


@pytest.mark.parametrize(("colours", "least", "most"), [("scene", 0.97, 1.01), ("tint", 0, 0.2)])
def test_firelight_stays_but_the_same_flicker_goes_from_a_tinted_print(colours, least, most):
    scene = 0.15 + 0.7 * render_scene(20, 1, 144, 192, colour=True)
    scene = (scene if colours == "scene" else scene.mean(3, keepdims=True)) * np.float32([1, 0.7, 0.4])
    flames = np.random.default_rng(10).normal(0, 0.14, (30, 1, 1, 1)) * np.linspace(0.3, 1, 192)[:, None]
    frames = (scene * (1 + flames)).astype(np.float32)
    pictures = steadied_pictures(frames)
    assert least < as_frames(pictures).mean((1, 2, 3)).std() / frames.mean((1, 2, 3)).std() < most
    assert least <= np.mean([picture.notes["firelight"] for picture in pictures]) < most
