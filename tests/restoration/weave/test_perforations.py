import cv2
import numpy as np

from reelwright.media import read_video, write_video
from reelwright.restoration.weave.perforations import Perforations
from reelwright.restoration.weave.stage import Weave, WeaveSettings
from tests.device_work import count_device_work
from tests.float_frames import as_samples, restored_shot
from tests.job.reels import rows, run
from tests.shots.reels import clip
from tests.shots.test_overscan import overscan
from tests.stages_on_clips import assert_the_plan_changes_no_bit

COUNT = 12
STAGES = [Perforations((16, 36, 104, 150), (120, 160)), Weave(WeaveSettings(window=12))]
TIMES = np.arange(COUNT)
WEAVE, SHAKE = (
    drawn - np.vander(TIMES, 2) @ np.polyfit(TIMES, drawn, 1)
    for drawn in np.random.default_rng(0).normal(0, 0.9, (2, COUNT, 2))
)
SCENE = cv2.GaussianBlur(np.random.default_rng(1).normal(0.5, 0.8, (120, 160)), (0, 0), 2)


def moved(image, shift):
    return cv2.warpAffine(image, np.c_[np.eye(2), shift], (160, 120), borderMode=cv2.BORDER_REPLICATE)


def scanned(weave, shake):
    frames = np.full((COUNT, 120, 160), 0.05)
    frames[:, 45:75, 6:26] = 1
    frames[:, 16:104, 36:150] = [moved(SCENE, shift)[16:104, 36:150] for shift in shake]
    return np.stack([moved(frame, shift) for frame, shift in zip(frames, weave, strict=True)])


def corrections(frames):
    return np.array([[each.notes["weave_x"], each.notes["weave_y"]] for each in restored_shot(STAGES, frames)])


def test_the_weave_of_the_film_goes_and_the_shake_of_the_camera_stays():
    assert np.abs(corrections(scanned(WEAVE, SHAKE)) + WEAVE).max() < 0.25


def test_where_the_scanner_has_steadied_the_perforations_the_scene_decides():
    left = corrections(scanned(0 * WEAVE, SHAKE)) + SHAKE
    assert np.diff(left, axis=0).std() < 0.4 * np.diff(SHAKE, axis=0).std()


def test_a_steadied_master_follows_the_perforations_and_keeps_its_margins(tmp_path):
    def steadied(name, shake):
        shaken = [np.roll(clip(0)[0], step, axis=1) for step in shake]
        write_video(tmp_path / f"{name}.mkv", scan := overscan(shaken, "8 mm"))
        result = run(tmp_path / f"{name}.mkv", tmp_path / name, preset="copy", settings={"weave.enabled": True})
        assert result.status == "restored", result.reason
        assert np.array_equal(read_video(tmp_path / name / f"{name}.mkv")[:, :, :66], scan[:, :, :66])
        return np.array([row["weave_x"] for row in rows(tmp_path / name, "frames")])

    on_a_tripod, by_hand = steadied("tripod", [0] * 8), steadied("hand", [0, 1, -1, 1, 0, -1, 1, 0])
    assert on_a_tripod.std() > 0.4
    assert np.abs(by_hand - on_a_tripod).max() < 0.3


def test_the_plan_changes_no_bit_and_a_gpu_is_never_waited_for():
    planes, format = as_samples(scanned(WEAVE, SHAKE))
    assert_the_plan_changes_no_bit(STAGES, planes)
    assert count_device_work(STAGES[:1], planes, format).waits == 0
