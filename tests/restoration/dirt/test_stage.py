import cv2
import numpy as np
import pytest

from reelwright.motion.stage import Motion, MotionSettings
from reelwright.restoration.dirt.settings import DirtSettings
from reelwright.restoration.dirt.stage import Dirt
from reelwright.stages.stage import Box
from reelwright.synthetic.damage import add_grain, damage_shot
from reelwright.synthetic.dust import Dust
from reelwright.synthetic.textures import texture
from tests.float_frames import as_frames, restored_shot

GRAIN = 0.015


def pan(count=7, speed=2, width=256):
    ground = 0.3 + 0.35 * cv2.GaussianBlur(texture(3, False), (0, 0), 1)
    frames = np.stack([ground[50:242, speed * time :][:, :width] for time in range(count)])
    return np.rint(255 * add_grain(np.random.default_rng(0), frames, GRAIN)).astype(np.float32) / 255


def dusty(frames, per_pixel=2e-4):
    """With the opacity of its faint specks."""
    dust, rng = Dust(per_pixel, 1.3, 0.3, 0.6, 0.25, 0.5, ()), np.random.default_rng(4)
    soiled = frames.reshape(*frames.shape[:3], -1).copy()
    opacity = np.stack([dust.settle(rng, frame) for frame in soiled])
    return soiled.reshape(frames.shape), opacity


def with_dust_to_one_side(frames):
    """Makes the film dusty, and leaves the middle of the picture to the test."""
    frames = frames.copy()
    for side in np.s_[:, :, :50], np.s_[:, :, 200:]:
        frames[side] = dusty(frames[side], 5e-4)[0]
    return frames


def judged(frames, boxes=(), **settings):
    return restored_shot([Motion(MotionSettings(pixels=6000)), Dirt(DirtSettings(**settings))], frames, boxes=boxes)


def cleaned(frames, boxes=(), **settings):
    pictures = judged(frames, boxes, **settings)
    masks = [np.zeros(frames.shape[1:3], bool) if p.repaired is None else p.repaired for p in pictures]
    return as_frames(pictures), np.stack(masks)


def mark(shape, draw):
    canvas = np.zeros(shape, np.uint8)
    draw(canvas)
    return canvas / np.float32(255)


MARKS = {
    "speck": (lambda c: cv2.circle(c, (120, 90), 2, 255, -1), 1.0),
    "hair": (lambda c: cv2.ellipse(c, (120, 90), (30, 14), 20, 0, 200, 255, 1, cv2.LINE_AA), 0.0),
    "stain": (lambda c: cv2.circle(c, (120, 90), 11, 130, -1, cv2.LINE_AA), 0.0),
    "tenth of the frame": (lambda c: cv2.ellipse(c, (120, 90), (46, 34), 30, 0, 360, 255, -1, cv2.LINE_AA), 1.0),
}


@pytest.mark.parametrize(("kind", "frame"), [*((kind, 3) for kind in MARKS), ("speck", 0), ("stain", 6)])
def test_dirt_goes_and_next_to_nothing_far_from_it_changes(kind, frame):
    truth, (draw, tone) = pan(), MARKS[kind]
    frames, opacity = with_dust_to_one_side(truth), mark(truth.shape[1:], draw)
    frames[frame] += opacity * (tone - frames[frame])
    restored, _ = cleaned(frames)
    assert np.mean(np.abs(restored[frame] - truth[frame])[opacity > 0.3] > 0.08) < 0.05
    far = (cv2.dilate(opacity, np.ones((9, 9))) == 0)[:, 60:190]
    assert np.mean(np.abs(restored - truth)[:, :, 60:190][:, far] > 1e-6) < 5e-4


def test_clean_grainy_film_keeps_its_very_samples():
    assert not cleaned(pan(count=12))[1].any()


def test_a_lone_blotch_in_clean_film_is_left_and_reported():
    frames = pan()
    cv2.circle(frames[3], (120, 90), 9, 1.0, -1)
    picture = judged(frames)[3]
    assert not picture.repairs
    assert picture.notes["doubtful_fraction"] > 0.004


def without_a_rim(kind):
    distance = np.hypot(*(np.indices((192, 256)) - [[[90]], [[120]]]))
    grit = cv2.GaussianBlur(np.random.default_rng(3).standard_normal(distance.shape), (0, 0), 1)
    return {
        "soft spot": 0.4 * np.exp(-((distance / 6) ** 2)),
        "glowing hole": np.maximum(distance < 20, 0.35 * np.exp(-np.maximum(distance - 20, 0) / 4)),
        "mould": np.clip(np.exp(-((distance / 26) ** 4)) * (0.55 + grit), 0, 1),
    }[kind].astype(np.float32)


@pytest.mark.parametrize("kind", ["soft spot", "glowing hole", "mould"])
def test_a_mark_without_a_clear_rim_goes_and_leaves_no_outline(kind):
    truth = pan()
    frames = with_dust_to_one_side(truth)
    frames[3] += without_a_rim(kind) * (1 - frames[3])
    before, after = (cv2.blur(side[3] - truth[3], (3, 3))[:, 60:190] for side in (frames, cleaned(frames)[0]))
    assert np.count_nonzero(after > 0.06) < 0.02 * np.count_nonzero(before > 0.06)


def test_the_dark_ring_of_a_sharpened_blotch_goes_with_it():
    truth = pan()
    frames, opacity = with_dust_to_one_side(truth), mark(truth.shape[1:], MARKS["tenth of the frame"][0])
    ring = (cv2.dilate(opacity, np.ones((3, 3))) > 0.5) & (opacity < 0.5)
    frames[3] = np.where(ring, frames[3] - 0.12, frames[3] + opacity * (1 - frames[3]))
    assert np.mean(np.abs(cleaned(frames)[0][3] - truth[3])[ring] > 0.08) < 0.03


@pytest.mark.parametrize("lit", ["everywhere", "half", "pool"])
def test_a_flash_of_light_is_kept(lit):
    y, x = np.indices((192, 256))
    share = {
        "everywhere": 1,
        "half": np.clip((x - 100) / 60, 0, 1),
        "pool": np.exp(-((np.hypot(y - 90, x - 120) / 70) ** 2)),
    }
    frames = pan()
    frames[3] *= 1 + 0.5 * np.float32(share[lit])
    assert np.mean(np.abs(cleaned(frames)[0] - frames)[3] > 0.04) < 0.002


@pytest.mark.parametrize("step", [70, 110], ids=["whole", "cut off in both neighbours"])
def test_a_large_mottled_thing_that_crosses_in_three_pictures_is_kept(step):
    frames = pan()
    thing = np.pad(without_a_rim("mould"), ((0, 0), (400, 400)))
    for time, frame in enumerate(frames):
        frame += thing[:, 400 + step * (3 - time) :][:, :256] * (1 - frame)
    assert np.mean(np.abs(cleaned(frames)[0] - frames) > 0.08) < 5e-4


def test_a_fill_has_the_grain_of_its_surroundings():
    frames = add_grain(np.random.default_rng(1), np.full((5, 192, 256), 0.5, np.float32), GRAIN)
    frames = with_dust_to_one_side(frames)
    cv2.circle(frames[2], (120, 90), 13, 0.0, -1)
    restored, _ = cleaned(frames)
    assert restored[2, 82:98, 112:128].std() == pytest.approx(GRAIN, rel=0.25)


def test_coloured_dirt_goes_from_every_plane():
    truth = pan()[..., None] * np.float32([1, 0.9, 0.7])
    frames = truth.copy()
    cv2.circle(frames[3], (120, 90), 6, (0.0, 0.1, 0.3), -1)
    assert np.abs(cleaned(frames)[0] - truth)[3, 86:94, 116:124].mean((0, 1)).max() < 0.03


def test_the_mask_holds_every_pixel_that_changed():
    frames = np.rint(255 * damage_shot(pan(), 1, flicker=0, dirt=2, grain=0).frames) / 255
    restored, masks = cleaned(frames)
    assert masks.any()
    assert np.allclose(restored[~masks], frames[~masks], atol=1e-6)


@pytest.mark.parametrize(
    ("step", "radius", "tone"),
    [(18, 6, 0.92), (31, 4, 0.05), (45, 7, 0.95), (18, 3, 0.08), (30, 3, 0.9), (24, 9, 0.08)],
)
def test_a_fast_ball_is_in_every_frame(step, radius, tone):
    frames = pan(count=8, speed=0, width=384)
    for time, frame in enumerate(frames):
        cv2.circle(frame, (20 + step * time, 60 + 6 * time), radius, tone, -1)
    assert np.abs(cleaned(frames)[0] - frames).max() < 0.08


def test_a_passing_pole_is_kept():
    frames = pan()
    for time, frame in enumerate(frames):
        frame[:, 20 + 30 * time :][:, :5] = 0.08
    assert np.mean(np.abs(cleaned(frames)[0] - frames) > 0.08) < 2e-4


def test_more_strength_repairs_more():
    frames = damage_shot(pan(), 2, flicker=0, dirt=2, grain=0).frames
    weak, usual, strong = (cleaned(frames, strength=strength)[1].sum() for strength in (0.1, 0.5, 1))
    assert weak < usual < strong


def test_a_frame_judged_at_half_size_is_repaired_at_full_size():
    truth = pan()
    frames = with_dust_to_one_side(truth)
    cv2.circle(frames[3], (120, 90), 9, 1.0, -1)
    assert np.abs(cleaned(frames, pixels=15_000)[0] - truth)[:, :, 60:190].max() < 0.15


@pytest.mark.parametrize("pixels", [60_000, 15_000], ids=["judged whole", "judged at half size"])
def test_faint_fine_dust_goes(pixels):
    truth = pan(count=9)
    frames, _ = dusty(truth)
    seen = np.abs(frames - truth) > 0.1
    assert np.mean(np.abs(cleaned(frames, pixels=pixels)[0] - truth)[seen] < 0.07) > 0.8


def test_most_specks_of_one_pixel_go_even_in_coarse_grain():
    truth, rng = pan(), np.random.default_rng(5)
    frames, specks = with_dust_to_one_side(truth), rng.random(truth.shape) < 4e-4
    frames[specks] += 0.15 * rng.choice([-1, 1], specks.sum())
    assert np.mean(np.abs(cleaned(frames)[0] - truth)[specks] < 0.075) > 0.6


def rain(frame, time, rng):
    for x, y in rng.integers((256, 192), size=(30, 2)).tolist():
        cv2.line(frame, (x, y), (x + 3, y + 16), 0.75)


def snow(frame, time, rng):
    for x, y, pace in np.random.default_rng(0).uniform((0, 0, 6), (256, 192, 12), (30, 3)):
        cv2.circle(frame, (int(x + time * pace / 4) % 256, int(y + time * pace) % 192), 2, 0.9, -1)


def gunfire(frame, time, rng):
    if time % 3 == 1:
        cv2.ellipse(frame, (150, 80), (int(rng.integers(10, 16)), int(rng.integers(5, 9))), 0, 0, 360, 0.97, -1)


def bouncing_ball(frame, time, rng):
    cv2.circle(frame, (10 + 17 * time, 170 - int(130 * abs(np.sin(0.3 * time + 1)))), 5, 0.92, -1)


def counter(frame, time, rng):
    digits = mark(frame.shape, lambda canvas: cv2.putText(canvas, f"{4096 + time}", (60, 90), 0, 0.7, 255, 1))
    frame += digits * (0.95 - frame)


def title(frame, time, rng):
    if time == 6:
        frame[:] = 0.06 + 0.8 * mark(
            frame.shape, lambda canvas: cv2.putText(canvas, "Next day", (40, 90), 0, 1, 255, 2)
        )


@pytest.mark.parametrize(("worn", "least"), [(False, 0.98), (True, 0.9)], ids=["sound", "worn"])
@pytest.mark.parametrize("thing", [rain, snow, gunfire, bouncing_ball, counter, title])
def test_real_things_that_look_like_dirt_are_kept(thing, worn, least):
    ground, rng = pan(count=14, speed=1) - 0.15, np.random.default_rng(5)
    truth = ground.copy()
    for time, frame in enumerate(truth):
        thing(frame, time, rng)
    frames, opacity = dusty(truth) if worn else (truth, 0)
    own = (np.abs(truth - ground) > 0.1) & (opacity == 0)
    assert np.mean(np.abs(cleaned(frames)[0] - truth)[own] < 0.1) > least


def test_each_repair_is_a_record_whose_box_holds_its_pixels():
    pictures = judged(dusty(pan()[..., None] * np.float32([1, 0.9, 0.7]))[0])
    for picture in pictures:
        boxed = np.zeros_like(picture.repaired)
        for repair in picture.repairs:
            boxed[repair.top : repair.top + repair.height, repair.left : repair.left + repair.width] = True
        assert boxed[picture.repaired].all()
        assert boxed.sum() < 3 * picture.repaired.sum()
        assert sum(repair.pixels for repair in picture.repairs) == picture.repaired.sum()
    assert np.mean([repair.risk for picture in pictures for repair in picture.repairs]) < 0.15


def test_a_spared_box_keeps_its_mark_and_changes_no_other_pixel():
    frames = dusty(pan())[0]
    cv2.circle(frames[3], (120, 90), 6, 0.0, -1)
    expected = cleaned(frames)[0]
    assert expected[3, 90, 120] > 0.2
    expected[3, 80:100, 110:130] = np.rint(frames[3, 80:100, 110:130] * 255) / 255
    assert np.allclose(cleaned(frames, [Box("spare", range(3, 4), 80, 110, 100, 130)])[0], expected, atol=1e-6)


def test_a_box_that_is_to_be_filled_is_filled_from_the_neighbours():
    truth = pan()
    frames = truth.copy()
    frames[3, 84:96, 112:128] += 0.03
    restored, masks = cleaned(frames, [Box("fill", range(3, 4), 82, 110, 98, 130)], strength=0.01)
    assert masks[3, 82:98, 110:130].all()
    assert abs((restored - truth)[3, 84:96, 112:128].mean()) < 0.01
