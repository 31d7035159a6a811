import av
import cv2
import numpy as np
import pytest

from reelwright.media import read_video, write_video
from reelwright.review.verify import verify
from reelwright.store import open_store
from reelwright.viewing.judging import LOOKS_FADED
from reelwright.viewing.look import Look, lattice
from tests.job.reels import manifest_of, rows, run
from tests.shots.reels import clip
from tests.shots.test_overscan import GAUGES, overscan
from tests.viewing.test_colours import faded, write_cube

PICTURE = clip(0)[0]


def copy_of(frames, folder, **settings):
    """The access copy's frames in RGB."""
    if frames is not None:
        write_video(folder / "reel.mkv", frames)
    settings = {"access.enabled": True, "access.denoise": False, "access.steady": False, **settings}
    result = run(folder / "reel.mkv", folder / "out", preset="copy", settings=settings)
    assert result.status == "restored", result.reason
    with av.open(folder / "out/reel.access.mp4") as copy:
        return np.stack([frame.to_ndarray(format="rgb24") for frame in copy.decode(video=0)])


def likeness(frame, picture):
    return np.corrcoef(cv2.resize(frame[..., 1], picture.shape[::-1]).ravel(), picture.ravel())[0, 1]


@pytest.mark.parametrize("negative", [False, True], ids=["print", "negative"])
def test_an_overscan_becomes_a_steady_positive_of_its_picture_and_the_master_stays(tmp_path, negative):
    scan, area = overscan([PICTURE] * 8, "8 mm", negative), GAUGES["8 mm"][0]
    copy = copy_of(scan, tmp_path, **{"access.steady": True})
    assert copy.shape[1:3] == pytest.approx((area.bottom - area.top, area.right - area.left), abs=6)
    assert likeness(copy[4], PICTURE) > 0.9
    assert np.abs(np.diff(copy.astype(int), axis=0)).mean() < 2.5
    assert np.array_equal(read_video(tmp_path / "out/reel.mkv"), scan)
    assert bool(manifest_of(tmp_path / "out").look) == negative
    assert not any(found.faults for found in verify(open_store(tmp_path / "out")))


def test_a_cropped_negative_is_printed_when_the_setting_says_so(tmp_path):
    negative = np.uint8(200 - 0.6 * clip(0)[:3])
    assert likeness(copy_of(negative, tmp_path)[0], PICTURE) < -0.9
    assert likeness(copy_of(None, tmp_path, **{"scan.negative": True})[0], PICTURE) > 0.9


def test_a_picture_in_a_light_mount_is_no_negative(tmp_path):
    mounted = np.pad(clip(0)[:3] // 2 + 40, ((0, 0), (16, 16), (16, 16)), constant_values=230)
    area = {"scan.picture_area": [16, 16, *PICTURE.shape[::-1]]}
    assert likeness(copy_of(mounted, tmp_path, **area)[0], PICTURE) > 0.9


def test_a_shot_with_black_bars_keeps_them_in_a_film_that_is_wider(tmp_path):
    frames = np.concatenate([clip(0)[:6], clip(1)[:6]]) // 2 + 80
    frames[6:, :, :20] = frames[6:, :, -20:] = 0
    (tmp_path / "reel.mkv.toml").write_text("cuts = [6]")
    assert np.abs(copy_of(frames, tmp_path)[..., 1] - frames.astype(int)).mean() < 3


def test_a_faded_print_is_pointed_out_and_restored_on_request_with_a_cube(tmp_path):
    tones = cv2.GaussianBlur(np.random.default_rng(0).normal(1, 0.9, (*PICTURE.shape, 3)), (0, 0), 4)
    truth = (cv2.equalizeHist(PICTURE)[..., None] / 255 * tones).clip(0, 1)
    scan = np.uint8([255 * faded(truth)] * 3)
    assert copy_of(scan, tmp_path).mean((0, 1, 2)) == pytest.approx(scan.mean((0, 1, 2)), abs=3)
    assert LOOKS_FADED in manifest_of(tmp_path / "out").notices
    assert [shot["review_cause"] for shot in rows(tmp_path / "out", "shots")] == ["faded"]
    assert np.abs(copy_of(None, tmp_path, **{"access.restore_colour": True}) / 255 - truth).mean() < 0.05
    assert "dyes are restored" in manifest_of(tmp_path / "out", "reel.access.mp4").notices[-1]
    cube = Look(lut=str(tmp_path / "out/reelwright/films/reel.access.mp4/look.cube"))
    assert np.abs(cube.shown(scan / 255) - truth).mean() < 0.05


def test_a_lut_is_used_and_a_change_to_it_makes_the_copy_again(tmp_path):
    lut = {"access.lut": write_cube(tmp_path / "own.cube", 1 - lattice(2))}
    assert likeness(copy_of(clip(0)[:3], tmp_path, **lut)[0], PICTURE) < -0.9
    write_cube(tmp_path / "own.cube", lattice(2) / 2)
    assert copy_of(None, tmp_path, **lut)[0].mean() == pytest.approx(PICTURE.mean() / 2, abs=3)
