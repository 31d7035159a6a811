import cv2
import numpy as np
import pytest

from reelwright.motion.stage import Motion, MotionSettings
from reelwright.pixels import PixelFormat
from reelwright.restoration.scratches.stage import Scratches
from reelwright.stages.stage import Box
from tests.device_work import count_device_work
from tests.float_frames import as_frames, as_samples, psnr, restored_shot
from tests.stages_on_clips import as_a_gpu_restores, assert_the_plan_changes_no_bit, restored

STAGES = [Motion(MotionSettings()), Scratches()]
COUNT, SIZE = 12, (96, 128)
TIMES = np.arange(COUNT)
STILL, PAN = 0.0 * TIMES, 1.5 * TIMES
UNEVEN = np.array([0, 0.5, 0.2, 0.8, 0.3, 0.4, -0.3, 0.2, 0.1, 0.7, 0.0, 0.4])


GROUND = cv2.GaussianBlur(np.random.default_rng(0).normal(0.5, 0.5, (96, 160)), (0, 0), 2.5)


def scene(path):
    views = [cv2.warpAffine(GROUND, np.array([[1, 0, x - 20], [0, 1, 0]]), SIZE[::-1]) for x in path]
    return views + np.random.default_rng(1).normal(0, 0.005, (COUNT, *SIZE))


def opacity(path, depth=0.6, spread=0.8):
    return (
        depth * np.exp(-0.5 * ((np.arange(SIZE[1]) - 60 - path[:, None, None]) / spread) ** 2) * np.ones((SIZE[0], 1))
    )


def lined(frames, mark, tone=0.95):
    return frames + mark * (tone - frames)


@pytest.mark.parametrize("tone", [0.03, 0.95])
@pytest.mark.parametrize(
    ("camera", "line"),
    [(STILL, UNEVEN), (PAN, STILL), (2 * UNEVEN, STILL)],
    ids=["it wanders", "the camera pans", "the picture weaves"],
)
def test_a_line_that_moves_against_the_scene_is_lifted_off(camera, line, tone):
    damaged = lined(scene(camera), opacity(line), tone)
    assert psnr(as_frames(restored_shot(STAGES, damaged)), scene(camera)) > psnr(damaged, scene(camera)) + 15


@pytest.mark.parametrize(
    ("camera", "line"),
    [(PAN, PAN), (2 * UNEVEN, 2 * UNEVEN), (STILL, PAN), (PAN, 3 * PAN)],
    ids=["a pole in a pan", "a door frame that weaves", "a pole carried past", "a pole nearer than the ground"],
)
def test_a_line_of_the_scene_stays_and_is_not_flagged(camera, line):
    for picture in restored_shot(STAGES, lined(scene(camera), opacity(line))):
        assert picture.repaired is None
        assert picture.notes["scratches_left"] == picture.notes["scratch_fraction"] == 0


def test_where_nothing_moves_a_line_is_left_and_flagged():
    for picture in restored_shot(STAGES, lined(scene(STILL), opacity(STILL))):
        assert picture.repaired is None
        assert picture.notes["scratches_left"] == 1


def test_a_line_that_starts_all_at_once_is_a_scratch_even_where_nothing_moves():
    damaged = lined(scene(STILL), opacity(STILL) * (TIMES >= 5)[:, None, None])
    assert psnr(as_frames(restored_shot(STAGES, damaged)), scene(STILL)) > 48


def test_the_picture_under_a_translucent_scratch_is_recovered_and_only_the_mask_changes():
    truth = scene(STILL) + np.random.default_rng(0).normal(0, 0.04, (COUNT, *SIZE))
    mark = opacity(UNEVEN, depth=0.45)
    pictures = restored_shot(STAGES, lined(truth, mark))
    # Painting over the line could not bring back its share of this noise.
    assert (as_frames(pictures) - truth)[mark > 0.3].std() < 0.025
    for picture, (source,), own in zip(pictures, as_samples(lined(truth, mark))[0], mark, strict=True):
        mask, (repair,) = picture.repaired, picture.repairs
        assert np.array_equal(picture.planes[0][~mask], source[~mask])
        assert (repair.left, repair.top, repair.width, repair.height) == cv2.boundingRect(mask.view(np.uint8))
        assert (repair.kind, repair.pixels) == ("scratch", mask.sum()) and 0 < repair.risk < 0.5
        assert mask[own > 0.05].all() and not mask[own < 1e-6].any()
        assert picture.notes["scratch_fraction"] == pytest.approx(mask.mean())


def test_a_coloured_scratch_leaves_every_plane_of_rgb():
    truth = scene(PAN)[..., None] * (1.0, 0.9, 0.7)
    damaged = lined(truth, opacity(UNEVEN)[..., None], np.array([0.6, 1.0, 0.7]))
    assert psnr(as_frames(restored_shot(STAGES, damaged)), truth) > psnr(damaged, truth) + 12


def test_a_coloured_scratch_leaves_subsampled_chroma():
    mark, format = opacity(UNEVEN), PixelFormat("yuv", chroma_step=(2, 2))
    luma = 255 * lined(scene(PAN), mark)
    chroma = lined(np.full((COUNT, 48, 64), 140), mark.reshape(COUNT, 48, 2, 64, 2).mean((2, 4)), 60)
    planes = [tuple(np.rint(own).astype(np.uint8) for own in (y, c, c)) for y, c in zip(luma, chroma, strict=True)]
    output = np.stack([own[1] for own in restored(STAGES, planes, format)])
    assert np.abs(output - 140.0).max() < np.abs(chroma - 140).max() / 4


def test_a_large_frame_has_its_wider_scratch_removed():
    def enlarged(frames):
        tiled = np.pad(frames[:8], ((0, 0), (0, 0), (0, 450)), "symmetric")
        return np.stack([cv2.resize(frame, None, fx=2, fy=2, interpolation=cv2.INTER_CUBIC) for frame in tiled])[
            ..., :1150
        ]

    truth = enlarged(scene(STILL))
    damaged = truth.copy()
    damaged[..., :256] = enlarged(lined(scene(STILL), opacity(UNEVEN, spread=1.1)))[..., :256]
    assert psnr(as_frames(restored_shot(STAGES, damaged)), truth) > psnr(damaged, truth) + 12


def test_two_scratches_side_by_side_both_go():
    damaged = lined(lined(scene(STILL), opacity(UNEVEN)), opacity(UNEVEN[::-1] + 5, depth=0.4), tone=0.03)
    assert psnr(as_frames(restored_shot(STAGES, damaged)), scene(STILL)) > psnr(damaged, scene(STILL)) + 15


@pytest.mark.parametrize("margin", [2, 3, 5, 9])
def test_the_sharpened_edge_of_the_picture_is_no_scratch(margin):
    frames = scene(PAN) + 0.2 * opacity(STILL + 65 - margin)
    frames[..., -margin:] = 0
    assert all(picture.repaired is None for picture in restored_shot(STAGES, frames))


def streaked(frames, *places, length=36):
    """With a faint streak at each picture, column and first row."""
    frames = frames.copy()
    for time, column, top in places:
        rows = slice(top, top + length)
        frames[time, rows] += opacity(STILL + column - 60, 0.15, 0.7)[0, rows]
    return frames


@pytest.mark.parametrize("camera", [STILL, PAN], ids=["still", "pan"])
def test_a_short_streak_in_one_picture_goes(camera):
    truth = scene(camera) / 2 + 0.25
    damaged = streaked(truth, (5, 60, 30))
    pictures = restored_shot(STAGES, damaged)
    assert [len(picture.repairs) for picture in pictures] == list(TIMES == 5)
    assert np.abs(as_frames(pictures) - truth).max() < 0.04


@pytest.mark.parametrize(
    "places",
    [
        [(time, 60, 30) for time in TIMES],
        [(time, 60 + time, 4 + 18 * (time - 4)) for time in (4, 5, 6)],
        [(time, 10 + 18 * drop + 5 * (time % 3), (17 * drop + 29 * time) % 60) for time in TIMES for drop in range(6)],
    ],
    ids=["a post", "a thing that falls", "rain"],
)
def test_streaks_of_the_scene_stay(places):
    assert restored_shot(STAGES, streaked(scene(STILL) / 2 + 0.25, *places))[5].repaired is None


def test_a_stick_that_turns_as_it_flies_stays():
    frames = scene(STILL) / 2 + 0.25
    for time, lean in ((4, -14), (5, 0), (6, 14)):
        cv2.line(frames[time], (10 * time + 10 - lean, 30), (10 * time + 10 + lean, 66), 0.8)
    assert restored_shot(STAGES, frames)[5].repaired is None


def test_a_scratch_in_just_two_pictures_goes():
    damaged = lined(scene(STILL), opacity(STILL) * np.isin(TIMES, (5, 6))[:, None, None])
    assert psnr(as_frames(restored_shot(STAGES, damaged)), scene(STILL)) > psnr(damaged, scene(STILL)) + 12


def test_a_box_to_spare_is_left_alone():
    damaged = lined(scene(PAN), opacity(UNEVEN))
    pictures = restored_shot(STAGES, damaged, boxes=[Box("spare", range(5, 6), 0, 50, 40, 70)])
    assert [picture.repairs[0].top for picture in pictures[4:7]] == [0, 40, 0]
    assert np.array_equal(pictures[5].planes[0][:40], as_samples(damaged)[0][5][0][:40])


def test_the_plan_changes_no_bit():
    frames = streaked(lined(scene(PAN), opacity(UNEVEN)), (10, 30, 20))
    assert_the_plan_changes_no_bit(STAGES, *as_samples(np.concatenate([frames, frames[::-1]])))


def test_a_gpu_gives_the_same_picture_in_few_launches_and_is_never_waited_for():
    planes, format = as_samples(streaked(lined(scene(PAN), opacity(UNEVEN)), (5, 30, 20)))
    assert np.abs(np.subtract(as_a_gpu_restores(STAGES, planes), restored(STAGES, planes), dtype=int)).max() <= 1
    motion, both = (count_device_work(stages, planes[:4], format) for stages in (STAGES[:1], STAGES))
    assert both.waits == 0
    assert 4 * (both.launches - motion.launches) < 2600


@pytest.mark.parametrize("shape", [(1, 96, 128), (2, 96, 128), (3, 2, 2), (3, 40, 25)])
def test_short_shots_and_tiny_frames_pass_through(shape):
    frames = lined(scene(PAN), opacity(UNEVEN))[: shape[0], : shape[1], : shape[2]]
    assert psnr(as_frames(restored_shot(STAGES, frames)), frames) == 60
