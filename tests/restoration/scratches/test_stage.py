import cv2
import numpy as np
import pytest
import torch
from reelwright.stages.picture import Picture

from benchmarks.stage_runs import as_frames, psnr, restored_shot
from reelwright.motion.stage import Motion, MotionSettings
from reelwright.pixels import PixelFormat
from reelwright.restoration.scratches.stage import Scratches
from reelwright.stages.stage import ShotFacts, run_stages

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
        assert torch.equal(picture.planes[0], picture.source[0])
        assert picture.notes["scratches_left"] == picture.notes["scratch_fraction"] == 0


def test_where_nothing_moves_a_line_is_left_and_flagged():
    for picture in restored_shot(STAGES, lined(scene(STILL), opacity(STILL))):
        assert torch.equal(picture.planes[0], picture.source[0])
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
    for picture, own in zip(pictures, mark, strict=True):
        mask = picture.repaired.numpy()
        assert np.array_equal(picture.planes[0][~mask], picture.source[0][~mask])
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
    pictures = [Picture.from_planes(index, format, own) for index, own in enumerate(planes)]
    output = np.stack([picture.planes[1] for picture in run_stages(STAGES, pictures, ShotFacts(COUNT), range(COUNT))])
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
    restored = as_frames(restored_shot(STAGES, damaged))
    assert psnr(restored, truth) > psnr(damaged, truth) + 12


def test_the_range_asked_for_changes_no_bit():
    frames = lined(scene(PAN), opacity(UNEVEN))
    frames = np.concatenate([frames, frames[::-1]])
    whole = as_frames(restored_shot(STAGES, frames))
    assert np.array_equal(as_frames(restored_shot(STAGES, frames, range(11, 13))), whole[11:13])


@pytest.mark.parametrize("shape", [(1, 96, 128), (2, 96, 128), (3, 2, 2), (3, 40, 25)])
def test_short_shots_and_tiny_frames_pass_through(shape):
    frames = lined(scene(PAN), opacity(UNEVEN))[: shape[0], : shape[1], : shape[2]]
    assert psnr(as_frames(restored_shot(STAGES, frames)), frames) == 60
