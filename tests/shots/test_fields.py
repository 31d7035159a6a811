from fractions import Fraction

import numpy as np
import pytest

from reelwright.shots.finding import derived_shot
from reelwright.shots.shot import ORPHAN, ScanSettings
from tests.shots.reels import clip, pictures_of, pulldown_fields, shots_of, with_coding_noise, woven


def video(pictures):
    return woven(pictures, np.arange(0, len(pictures), 2), np.arange(1, len(pictures), 2))


@pytest.mark.parametrize("flag", ["top_first", "progressive"])
def test_interlaced_video_has_a_track_for_each_field_whatever_its_flag(flag):
    (shot,) = shots_of(video(clip(0, 50, flicker=0.0)), field_order=flag)
    assert shot.structure == "fields"
    assert pictures_of(shot) == [list(range(25))] * 2


def test_film_with_both_fields_from_one_picture_is_restored_in_whole_frames():
    assert shots_of(clip(0), field_order="top_first")[0].structure == "frames"


def test_the_flag_decides_where_nothing_moves_and_the_setting_overrules_all():
    frozen = clip(0)[[0] * 12]
    assert shots_of(frozen)[0].structure == "frames"
    assert shots_of(frozen, field_order="bottom_first")[0].structure == "fields"
    assert shots_of(clip(0), settings=ScanSettings(fields="interlaced"))[0].structure == "fields"
    assert shots_of(video(clip(0)), settings=ScanSettings(fields="progressive"))[0].structure == "frames"


@pytest.mark.parametrize("first_field", [0, 1])
@pytest.mark.parametrize("phase", range(5))
def test_pulldown_is_traced_to_its_film_frames_from_any_phase(first_field, phase):
    top, bottom = (lane[phase : phase + 18] for lane in pulldown_fields(20, first_field))
    (shot,) = shots_of(with_coding_noise(woven(clip(0, 50), top, bottom)))
    whole = sorted({*top} & {*bottom})
    assert shot.structure == "pulldown"
    assert pictures_of(shot) == [[whole.index(at) if at in whole else ORPHAN for at in lane] for lane in (top, bottom)]


def test_a_broken_cadence_still_restores_each_field_of_a_film_frame_once():
    top, bottom = (np.delete(lane, 15) for lane in pulldown_fields(24))
    (shot,) = shots_of(woven(clip(0, 50), top, bottom), field_order="top_first")
    assert shot.structure == "fields"
    assert pictures_of(shot) == [np.unique(lane, return_inverse=True)[1].tolist() for lane in (top, bottom)]


@pytest.mark.parametrize("first_field", [0, 1])
def test_a_field_from_across_a_cut_is_left_alone(first_field):
    pictures = np.concatenate([clip(0)[:15], clip(1)[:15]])
    lanes = np.arange(0, 30, 2), np.arange(1, 30, 2)
    first, second = shots_of(woven(pictures, *lanes[:: -1 if first_field else 1]), field_order="top_first")
    bottom = pictures_of(first)[1] + pictures_of(second)[1]
    assert bottom == [*range(7), ORPHAN, *range(7)]


def test_a_viewing_copy_sees_woven_frames_and_their_field_order():
    (shot,) = shots_of(video(clip(0)), field_order="bottom_first")
    derived = derived_shot(shot, Fraction(25), "bottom_first")
    assert (derived.structure, derived.tracks[0].facts.field_order) == ("frames", "bottom_first")
