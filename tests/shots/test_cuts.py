import numpy as np
import pytest

from reelwright.shots.shot import ScanSettings
from tests.shots.reels import SIZE, clip, cuts_of


def reel(*seeds):
    return np.concatenate([clip(seed) for seed in seeds])


def test_every_cut_between_damaged_clips_is_found_and_no_other():
    assert cuts_of(reel(*range(8))) == list(range(16, 128, 16))


def test_shots_of_one_two_and_three_frames_are_found():
    frames = np.concatenate([clip(0), clip(1)[:1], clip(2)[:2], clip(3)[:3], clip(4)])
    assert cuts_of(frames) == [16, 17, 19, 22]


@pytest.mark.parametrize("length", [1, 2, 3])
@pytest.mark.parametrize("level", [0, 255])
def test_a_flash_or_a_blank_frame_is_no_cut(length, level):
    frames = clip(1, pace=0.3).copy()
    frames[7 : 7 + length] = level
    assert cuts_of(frames) == []


def test_heavy_flicker_and_dirt_are_no_cut():
    assert cuts_of(clip(2, flicker=3.0, dirt=8.0)) == []


@pytest.mark.parametrize("shown", [1, 3])
def test_fast_motion_is_no_cut_even_among_repeats(shown):
    assert cuts_of(clip(3, pace=2.0).repeat(shown, axis=0)) == []


def test_a_dissolve_is_no_cut_and_a_fade_has_none_but_at_black():
    ramp = np.linspace(0, 1, 16)[:, None, None]
    fade = np.concatenate([clip(0) * (1 - ramp), clip(1) * ramp])
    dissolve = clip(0) * (1 - ramp) + clip(1) * ramp
    assert {*cuts_of(fade.astype(np.uint8))} <= {15, 16, 17}
    assert cuts_of(dissolve.astype(np.uint8)) == []


def test_a_cut_from_a_blank_ground_is_found():
    assert cuts_of(np.concatenate([np.full((8, *SIZE), 48, np.uint8), clip(0)])) == [8]


def test_borders_and_an_iris_do_not_hide_cuts():
    rows, columns = np.indices(SIZE)
    assert cuts_of(np.pad(reel(0, 1, 2), ((0, 0), (16, 16), (30, 30)))) == [16, 32]
    assert cuts_of(reel(0, 1, 2) * (np.hypot(rows - 48, columns - 64) < 46)) == [16, 32]


def test_cuts_can_be_added_taken_away_and_left_to_the_user():
    assert cuts_of(reel(0, 1, 2), cuts=[0, 5], not_cuts=[32]) == [5, 16]
    assert cuts_of(reel(0, 1, 2), cuts=[5], settings=ScanSettings(find_cuts=False)) == [5]
