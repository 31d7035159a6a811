import cv2
import numpy as np
import pytest
import torch

from benchmarks.stage_runs import as_frames, restored_shot
from reelwright.motion.stage import Motion, MotionSettings
from reelwright.restoration.dirt.judge import Judge
from reelwright.restoration.dirt.settings import DirtSettings
from reelwright.restoration.dirt.stage import Dirt
from reelwright.synthetic.damage import add_grain, damage_shot
from reelwright.synthetic.textures import texture

GRAIN = 0.015


def pan(count=7, speed=2, width=256):
    ground = 0.3 + 0.35 * cv2.GaussianBlur(texture(3, False), (0, 0), 1)
    frames = np.stack([ground[50:242, speed * time :][:, :width] for time in range(count)])
    return np.rint(255 * add_grain(np.random.default_rng(0), frames, GRAIN)).astype(np.float32) / 255


def cleaned(frames, **settings):
    pictures = restored_shot([Motion(MotionSettings(pixels=6000), "patch"), Dirt(DirtSettings(**settings))], frames)
    masks = [np.zeros(frames.shape[1:3], bool) if p.repaired is None else p.repaired.numpy() for p in pictures]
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
def test_dirt_goes_and_nothing_far_from_it_changes(kind, frame):
    truth, (draw, tone) = pan(), MARKS[kind]
    frames, opacity = truth.copy(), mark(truth.shape[1:], draw)
    frames[frame] += opacity * (tone - frames[frame])
    restored, _ = cleaned(frames)
    assert np.mean(np.abs(restored[frame] - truth[frame])[opacity > 0.3] > 0.08) < 0.05
    far = cv2.dilate(opacity, np.ones((9, 9))) == 0
    assert np.allclose(restored[:, far], truth[:, far], atol=1e-6)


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
    frames = truth.copy()
    frames[3] += without_a_rim(kind) * (1 - frames[3])
    before, after = (cv2.blur(side[3] - truth[3], (3, 3)) for side in (frames, cleaned(frames)[0]))
    assert np.count_nonzero(after > 0.06) < 0.02 * np.count_nonzero(before > 0.06)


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


def test_a_device_that_is_short_of_memory_gets_smaller_batches(monkeypatch):
    frames = damage_shot(pan(), 3, flicker=0, dirt=4, grain=0).frames
    monkeypatch.setattr("reelwright.restoration.dirt.stage.quickest", lambda judge: judge)  # as on a GPU
    expected, decide, refused = cleaned(frames)[0], Judge.decide, []

    def cramped(judge, aligned, *rest):
        if len(aligned) > 32:
            refused.append(len(aligned))
            raise torch.OutOfMemoryError
        return decide(judge, aligned, *rest)

    monkeypatch.setattr(Judge, "decide", cramped)
    assert np.mean(np.abs(cleaned(frames)[0] - expected) > 1.5 / 255) < 1e-4
    assert refused


def test_a_frame_judged_at_half_size_is_repaired_at_full_size():
    truth = pan()
    frames = truth.copy()
    cv2.circle(frames[3], (120, 90), 9, 1.0, -1)
    assert np.abs(cleaned(frames, pixels=15_000)[0] - truth).max() < 0.15


def test_filling_in_batches_changes_no_bit(monkeypatch):
    frames = add_grain(np.random.default_rng(2), pan(), GRAIN)
    cv2.circle(frames[3], (120, 90), 13, 0.0, -1)
    at_once = cleaned(frames)[0]
    monkeypatch.setattr("reelwright.restoration.dirt.pixels.MOST_PIXELS", 37)
    assert np.array_equal(cleaned(frames)[0], at_once)
    assert at_once[3, 90, 120] > 0.1
