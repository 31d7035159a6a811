from fractions import Fraction

import numpy as np
import pytest

from reelwright.shots.shot import ScanSettings
from tests.shots.reels import clip, pictures_of, shots_of, with_coding_noise


@pytest.mark.parametrize(("film_rate", "video_rate"), [(16, 24), (18, 24), (24, 25), (12, 24), (16, 30), (12, 60)])
def test_lossy_repeats_share_a_picture(film_rate, video_rate):
    order = np.arange(50 * video_rate // film_rate) * film_rate // video_rate
    (shot,) = shots_of(with_coding_noise(clip(0, 50)[order]), rate=Fraction(video_rate))
    assert pictures_of(shot) == [order.tolist()]
    assert shot.tracks[0].facts.rate == pytest.approx(film_rate, rel=0.02)


def test_a_still_shot_is_no_repeat():
    (shot,) = shots_of(clip(1, 50, pace=0, dirt=3.0))
    assert shot.picture_count == 50


def test_flicker_that_happens_to_pause_in_a_still_shot_is_no_repeat():
    gains = np.resize([1.0, 1.0, 0.8, 1.1, 0.9], 16)[:, None, None]
    (shot,) = shots_of((clip(1, pace=0, flicker=0.0, dirt=0.0) * gains).astype(np.uint8))
    assert shot.picture_count == 16


def test_a_small_thing_that_moves_over_a_frozen_ground_is_no_repeat():
    frames = clip(1)[[0] * 30]
    for time in range(8, 18):
        frames[time, 40:43, 7 * time : 7 * time + 3] = 255
    (shot,) = shots_of(frames)
    assert shot.picture_count == 30


def test_a_slow_fade_is_no_repeat():
    (shot,) = shots_of(np.rint(clip(1)[0] * np.linspace(1, 0.9, 40)[:, None, None]).astype(np.uint8))
    assert shot.picture_count == 40


def test_repeats_are_kept_apart_on_request():
    (shot,) = shots_of(clip(0).repeat(2, axis=0), settings=ScanSettings(find_repeats=False))
    assert shot.picture_count == 32


def test_a_picture_that_was_printed_twice_and_flickers_by_itself_is_no_repeat():
    order = np.arange(24) * 2 // 3
    frames = clip(0, dirt=0.0)[order] // 2
    frames[4] += 3
    (shot,) = shots_of(frames)
    assert pictures_of(shot) == [(order + (np.arange(24) >= 4)).tolist()]
