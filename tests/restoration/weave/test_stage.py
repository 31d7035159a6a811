from functools import cache

import numpy as np
import pytest
import torch
from reelwright.stages.picture import Picture

from benchmarks.stage_runs import as_frames, psnr, restored_shot
from reelwright.pixels import PixelFormat
from reelwright.restoration.weave.path import jitter
from reelwright.restoration.weave.resampling import move_matrix, resampled
from reelwright.restoration.weave.stage import Weave, WeaveSettings
from reelwright.synthetic.damage import damage_shot
from reelwright.synthetic.transport import filmed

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
    assert all(torch.equal(picture.planes[0], picture.source[0]) for picture in restored_shot(STAGES, frames))


def test_a_blank_frame_breaks_the_path_and_harms_neither_side():
    frames = shot("pan")[1].copy()
    frames[15] = 0.5
    found = corrections(restored_shot(STAGES, frames))
    assert not found[15].any()
    assert np.abs(np.delete(JITTER + found, 15, axis=0)[:, :2]).mean() < 0.4


def test_the_range_asked_for_changes_no_bit():
    stages, frames = [Weave(WeaveSettings(window=5))], shot("pan")[1]
    whole = as_frames(restored_shot(stages, frames))
    for wanted in (range(1), range(12, 15), range(28, 30)):
        assert np.array_equal(as_frames(restored_shot(stages, frames, wanted)), whole[wanted.start : wanted.stop])


@pytest.mark.parametrize("shape", [(1, 96, 128), (3, 96, 128), (8, 1, 1), (8, 20, 128)])
def test_short_shots_and_tiny_frames_pass_through(shape):
    frames = shot("still")[1][: shape[0], : shape[1], : shape[2]]
    assert psnr(as_frames(restored_shot(STAGES, frames)), frames) == 60


def test_a_pan_that_starts_and_stops_keeps_its_path():
    path = 40 * np.tanh(np.linspace(-4, 4, 65))
    shake = np.random.default_rng(1).normal(0, 0.5, 65)
    jolts = np.diff(path + shake, 2)[:, None]
    assert max(abs(shake[position] - jitter(jolts, position)[0]) for position in range(65)) < 1


def test_chroma_moves_with_luma_and_stays_within_its_bits():
    luma, chroma = np.zeros((32, 32), np.uint16), np.zeros((16, 16), np.uint16)
    luma[8:16, 8:16] = chroma[4:8, 4:8] = 1023
    picture = Picture.from_planes(0, PixelFormat("yuv", 10, (2, 2)), (luma, chroma, chroma))
    moved = resampled([(picture, move_matrix(np.array([-4.0, 2, 0, 0]), (32, 32)))]).to_planes()
    assert np.array_equal(moved[0], np.roll(luma, (-2, 4), (0, 1)))
    assert np.array_equal(moved[1], np.roll(chroma, (-1, 2), (0, 1)))
    assert resampled([(picture, move_matrix(np.array([0.5, 0, 0, 0]), (32, 32)))]).to_planes()[0].max() == 1023
