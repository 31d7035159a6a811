from dataclasses import astuple

import cv2
import numpy as np
import pytest

from reelwright.errors import FilmError
from reelwright.shots.shot import Area, ScanSettings
from reelwright.shots.survey import Survey, frames_to_survey, survey
from tests.shots.reels import GREY, clip, shots_of

HEIGHT, WIDTH, BASE = 300, 400, 20
# The picture, the frame line's height, the holes as left, top, right and bottom, and where a sound track runs.
GAUGES = {
    "35 mm": (Area(45, 90, 255, 345), 14, [(x, y, x + 26, y + 20) for x in (16, 358) for y in range(8, 300, 56)], 70),
    "16 mm": (Area(28, 70, 272, 350), 6, [(20, y, 62, y + 30) for y in (10, 260)], 378),
    "8 mm": (Area(22, 72, 278, 384), 5, [(12, 118, 60, 182)], None),
}
WHOLE = Area(0, 0, HEIGHT, WIDTH)


def overscan(pictures, gauge, negative=False):
    area, line, holes, track = GAUGES[gauge]
    generator, pitch, frames = np.random.default_rng(0), area.bottom - area.top + line, []
    for number, picture in enumerate(pictures):
        film = np.full((3 * HEIGHT, WIDTH), BASE, np.float32)
        for top in (HEIGHT + area.top + pitch * place for place in (-1, 0, 1)):
            size = area.right - area.left, area.bottom - area.top
            film[top : top + size[1], area.left : area.right] = BASE + 0.7 * cv2.resize(picture, size)
        film = film[HEIGHT : 2 * HEIGHT]
        if track:
            film[np.abs(np.arange(WIDTH) - track) < 5 + 4 * np.sin(np.arange(HEIGHT)[:, None] / 3 + number)] = 200
        film = 190 - 0.7 * film if negative else film
        for left, top, right, bottom in holes:
            film[top:bottom, left:right] = 250
        weave = np.c_[np.eye(2), generator.normal(0, 1, 2)]
        film = cv2.warpAffine(film, weave, (WIDTH, HEIGHT), borderMode=cv2.BORDER_REPLICATE)
        frames.append(film + generator.normal(0, 1, film.shape))
    return np.uint8(np.clip(frames, 0, 255))


def assert_near(area, expected):
    assert astuple(area) == pytest.approx(astuple(expected), abs=3)


@pytest.mark.parametrize("stock", ["print", "negative", "inverted negative"])
@pytest.mark.parametrize("gauge", GAUGES)
def test_the_picture_is_found_between_perforations_track_and_frame_lines(gauge, stock):
    frames = overscan(clip(0)[:8], gauge, negative=stock != "print")
    (shot,) = shots_of(255 - frames if stock == "inverted negative" else frames)
    assert_near(shot.area, GAUGES[gauge][0])


@pytest.mark.parametrize("gauge", GAUGES)
def test_cuts_are_found_and_a_dark_shot_gets_the_area_of_its_reel(gauge):
    rows, columns = np.indices(clip(2).shape[1:])
    night = np.uint8(clip(2) * (np.hypot(rows - 48, columns - 64) < 25))
    shots = shots_of(overscan(np.concatenate([clip(0), clip(1), night]), gauge))
    assert [shot.frames.start for shot in shots] == [0, 16, 32]
    for shot in shots:
        assert_near(shot.area, GAUGES[gauge][0])


def test_a_window_in_a_plain_wall_is_no_perforation():
    frames = np.stack([cv2.resize(frame, (WIDTH, HEIGHT)) for frame in clip(0)[:4]]) // 2 + 60
    frames[:, :, :80], frames[:, 120:180, 20:60] = 120, 255
    assert [shot.area for shot in shots_of(frames)] == [WHOLE]


def test_cropped_film_in_a_compilation_keeps_its_whole_frame():
    cropped = np.stack([cv2.resize(frame, (WIDTH, HEIGHT)) for frame in clip(1)])
    first, second = shots_of(
        np.concatenate([cropped, overscan(np.tile(clip(0), (3, 1, 1)), "8 mm")]), not_cuts=(32, 48)
    )
    assert first.area == WHOLE
    assert_near(second.area, GAUGES["8 mm"][0])


def test_the_area_does_not_depend_on_how_the_survey_was_split():
    frames = [(frame,) for frame in overscan(np.tile(clip(0), (2, 1, 1)), "16 mm")]
    parts = [survey((frames[n] for n in frames_to_survey(own)), GREY, own.start) for own in (range(13), range(13, 32))]
    assert Survey.join(parts).rows.tobytes() == survey(frames, GREY).rows.tobytes()


def test_the_setting_overrules_what_is_found():
    frames = overscan(clip(0)[:2], "8 mm")
    for given, expected in (("whole", WHOLE), ((10, 20, 40, 30), Area(20, 10, 50, 50))):
        assert shots_of(frames, settings=ScanSettings(picture_area=given))[0].area == expected
    with pytest.raises(FilmError, match=r"scan\.picture_area.*400×300"):
        shots_of(frames, settings=ScanSettings(picture_area=(10, 20, 400, 30)))
