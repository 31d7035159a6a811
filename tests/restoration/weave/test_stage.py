from functools import cache

import numpy as np
import pytest
import torch

from reelwright.pixels import PixelFormat
from reelwright.restoration.weave.path import jitter
from reelwright.restoration.weave.resampling import resampled, view_of
from reelwright.restoration.weave.stage import Weave, WeaveSettings
from reelwright.stages.batch import Batch
from reelwright.stages.repairs import REPAIRS, with_records
from reelwright.stages.stage import ShotFacts, Window
from reelwright.synthetic.damage import damage_shot
from tests.device_work import count_device_work
from tests.float_frames import as_frames, as_samples, psnr, restored_shot
from tests.stages_on_clips import as_a_gpu_restores, assert_the_plan_changes_no_bit, restored
from tests.transport import filmed

COUNT = 30
TIMES = np.linspace(-1, 1, COUNT)
STAGES = [Weave(WeaveSettings())]
CAMERAS = {"still": (0, 0, 0, 0), "pan": (30, -8, 0, 0), "zoom": (0, 0, 1, 0.05)}


def _jitter():
    """With no offset and no drift of its own, which no one could tell from the camera's."""
    drawn = np.random.default_rng(0).normal(0, (0.8, 1.2, 0.3), (COUNT, 3))
    return drawn - np.vander(TIMES, 2) @ np.polyfit(TIMES, drawn, 1)


JITTER = _jitter()


@cache
def shot(camera, movers=False):
    """The frames without and with jitter."""
    views = np.outer(TIMES, CAMERAS[camera]) + np.array([0, 0, 0, 1])
    both = np.concatenate([views, views + np.pad(JITTER, ((0, 0), (0, 1)))])
    if movers:
        return None, filmed(1, (96, 128), both[COUNT:])
    return np.split(filmed(1, (96, 128), both, movers=False), 2)


def corrections(pictures):
    return np.array([[picture.notes[f"weave_{axis}"] for axis in ("x", "y", "angle")] for picture in pictures])


@pytest.mark.parametrize("camera", CAMERAS)
def test_jitter_goes_and_the_cameras_path_stays_despite_flicker_dirt_and_things_that_move(camera):
    left = JITTER + corrections(restored_shot(STAGES, damage_shot(shot(camera, movers=True)[1], 0).frames))
    assert (np.diff(left, axis=0).std(axis=0) < 0.15 * np.diff(JITTER, axis=0).std(axis=0)).all()
    assert np.abs(left[:, :2]).max() < 1


def test_the_steadied_frames_are_sharp_and_their_edges_hold_the_true_scene():
    truth, shaken = shot("still")
    steadied = as_frames(restored_shot(STAGES, shaken))
    assert psnr(steadied, truth) > max(40, psnr(shaken, truth) + 12)
    assert psnr(steadied[:, [0, -1]], truth[:, [0, -1]]) > 36
    assert np.diff(steadied).std() > 0.96 * np.diff(truth).std()


def test_a_steady_shot_is_not_resampled():
    frames = damage_shot(shot("still")[0], 0, dirt=0, grain=0.3).frames
    assert np.array_equal(restored(STAGES, as_samples(frames)[0]), as_samples(frames)[0])


def test_a_blank_frame_breaks_the_path_and_harms_neither_side():
    frames = shot("pan")[1].copy()
    frames[15] = 0.5
    found = corrections(restored_shot(STAGES, frames))
    assert not found[15].any()
    assert np.abs(np.delete(JITTER + found, 15, axis=0)[:, :2]).mean() < 0.4


def with_a_jump(pixels):
    """Of a lighter frame, in a shot that is otherwise steady."""
    frames = shot("still")[0][:12].copy()
    frames[6] = 0.1 + np.pad(frames[6], ((0, pixels), (0, 0)), "edge")[pixels:]
    return frames


def test_the_edge_that_a_jump_bares_is_filled_without_a_seam():
    error = (as_frames(restored_shot(STAGES, with_a_jump(3))) - shot("still")[0][:12])[6].mean(axis=1)
    assert error[20:80].mean() == pytest.approx(0.1, abs=0.005) and abs(error[0]) < 0.02
    assert np.abs(np.diff(error[:20])).max() < 0.06


def test_a_bump_is_left_whole_and_shakes_no_other_frame():
    assert np.abs(corrections(restored_shot(STAGES, with_a_jump(7)))).max() < 0.1


def test_the_plan_changes_no_bit():
    assert_the_plan_changes_no_bit([Weave(WeaveSettings(window=3))], *as_samples(shot("pan")[1][:22]))


def test_a_gpu_gives_the_same_picture_in_few_launches_and_is_never_waited_for():
    planes, format = as_samples(shot("pan")[1][:8])
    assert np.abs(np.subtract(as_a_gpu_restores(STAGES, planes), restored(STAGES, planes), dtype=int)).max() <= 1
    work = count_device_work(STAGES, planes, format)
    assert work.waits == 0
    assert len(planes) * work.launches < 1600


@pytest.mark.parametrize("shape", [(1, 96, 128), (3, 96, 128), (8, 1, 1), (8, 20, 128)])
def test_short_shots_and_tiny_frames_pass_through(shape):
    frames = shot("still")[1][: shape[0], : shape[1], : shape[2]]
    assert psnr(as_frames(restored_shot(STAGES, frames)), frames) == 60


def test_a_pan_that_starts_and_stops_keeps_its_path():
    path = 40 * np.tanh(np.linspace(-4, 4, 65))
    shake = np.random.default_rng(1).normal(0, 0.5, 65)
    jolts = torch.nn.functional.pad(torch.tensor(np.diff(path + shake, 2)), (32, 32), value=torch.nan)
    assert np.abs(shake - jitter(jolts.unfold(0, 63, 1)[..., None])[:, 0].numpy()).max() < 1


def test_chroma_the_mask_and_the_records_move_with_luma_which_stays_within_its_bits():
    luma, chroma = np.zeros((1, 32, 32), np.uint16), np.zeros((1, 16, 16), np.uint16)
    luma[:, 8:16, 8:16] = chroma[:, 4:8, 4:8] = 1023
    planes = tuple(map(torch.from_numpy, (luma, chroma, chroma)))
    batch = Batch(range(1), PixelFormat("yuv", 10, (2, 2)), planes, planes, torch.from_numpy(luma > 0))
    batch = with_records(batch, "dirt", torch.tensor([[[8, 8, 8, 8, 64, 0]]]))

    def moved_by(x, y):
        views = view_of(torch.tensor([[[x, y, 0.0, 0.0]]]))
        return resampled(Window(batch, ShotFacts(1), [batch]), views, torch.tensor([True]))

    moved = moved_by(-4, 2)
    assert np.array_equal(moved.planes[0], np.roll(luma, (-2, 4), (1, 2)))
    assert np.array_equal(moved.planes[1], np.roll(chroma, (-1, 2), (1, 2)))
    assert np.array_equal(moved.repaired, moved.planes[0].numpy() > 0)
    assert moved.found[REPAIRS][0, 0, :4].tolist() == [12, 6, 8, 8]
    assert moved_by(0.5, 0).planes[0].numpy().max() == 1023
