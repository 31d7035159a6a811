import cv2
import numpy as np

from reelwright.pixels import PixelFormat
from reelwright.shots.finding import find_shots
from reelwright.shots.shot import Area, ScanSettings
from reelwright.shots.survey import survey
from tests.shots.reels import SIZE, clip, shots_of, with_coding_noise

BARS = ((0, 0), (7, 10), (21, 18))
PICTURE = Area(7, 21, 103, 149)
WHOLE = Area(0, 0, *SIZE)


def title_card():
    card = np.zeros(SIZE, np.uint8)
    cv2.putText(card, "THE END", (22, 54), cv2.FONT_HERSHEY_SIMPLEX, 0.6, 200, 2)
    return np.stack([card] * 10)


def dark_scene():
    rows, columns = np.indices(SIZE)
    return (clip(2) * np.exp(-((np.hypot(rows - 50, columns - 60) / 18) ** 2))).astype(np.uint8)


def areas(frames, **options):
    return [shot.area for shot in shots_of(frames, **options)]


def test_bars_are_found_to_the_pixel_despite_noise_and_dirt():
    frames = with_coding_noise(np.pad(clip(0), BARS, constant_values=4), 1.5)
    frames[3, 20:60, 2:12] = frames[8, :5, 50:55] = 200
    assert areas(frames) == [PICTURE]


def test_the_raised_black_of_a_log_scan_is_a_border_too():
    assert areas(np.pad(clip(0) // 2 + 60, BARS, constant_values=24)) == [PICTURE]


def test_sprocket_holes_are_outside_the_picture():
    frames = np.pad(clip(0), ((0, 0), (0, 0), (24, 24)))
    for top in range(6, 96, 24):
        frames[:, top : top + 11, 5:18] = frames[:, top : top + 11, -18:-5] = 245
    assert areas(frames) == [Area(0, 24, 96, 152)]


def test_dark_scenes_title_cards_and_black_leader_are_not_cropped():
    for frames in (dark_scene(), title_card(), np.zeros((5, *SIZE), np.uint8)):
        assert areas(frames) == [WHOLE]


def test_a_white_sky_is_picture():
    frames = clip(0).copy()
    frames[:, :25] = frames[:, :, :20] = 255
    assert areas(frames) == [WHOLE]


def test_a_title_card_gets_the_borders_of_its_film():
    assert areas(np.pad(np.concatenate([title_card(), clip(0)]), BARS)) == [PICTURE] * 2


def test_each_shot_of_a_compilation_has_its_own_borders():
    boxed = clip(1).copy()
    boxed[:, :12] = boxed[:, -12:] = 0
    assert areas(np.concatenate([clip(0), boxed])) == [WHOLE, Area(12, 0, 84, 128)]


def test_the_area_holds_whole_chroma_samples():
    format = PixelFormat("yuv", chroma_step=(2, 2))
    (shot,) = find_shots(survey(((frame,) for frame in np.pad(clip(0), BARS)), format), format)
    assert shot.area == Area(8, 22, 102, 148)


def test_borders_are_restored_on_request():
    assert areas(np.pad(clip(0), BARS), settings=ScanSettings(find_borders=False)) == [Area(0, 0, 113, 167)]
