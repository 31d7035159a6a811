import cv2
import numpy as np
import pytest

from reelwright.motion.stage import Motion, MotionSettings
from reelwright.restoration.scratches.stage import Scratches
from reelwright.restoration.splices import Splices
from tests.device_work import count_device_work
from tests.float_frames import as_samples, restored_shot
from tests.stages_on_clips import assert_the_plan_changes_no_bit

STAGES = [Motion(MotionSettings()), Splices()]
GROUND = cv2.GaussianBlur(np.random.default_rng(0).normal(0.5, 0.3, (160, 128)), (0, 0), 2.5)
GROUND[70:72] = 0.1  # a wire


def shot(tops=(20,) * 7):
    return np.stack([GROUND[top : top + 96] for top in tops])


def spliced(rows):
    frames = shot()
    frames[3, rows] *= 0.8
    return frames


def noted(frames, name):
    return [picture.notes[name] for picture in restored_shot(STAGES, frames)]


@pytest.mark.parametrize("rows", [slice(24), slice(72, 96), slice(23, 25)], ids=["cement above", "below", "a line"])
def test_a_splice_is_noted_in_its_own_frame_with_its_height(rows):
    assert noted(spliced(rows), "splice") == pytest.approx([0, 0, 0, 0.32, 0, 0, 0], abs=0.03)


def test_a_splice_is_left_whole_and_the_rest_of_its_frame_is_repaired():
    frames = spliced(slice(30))
    frames[3, 2:26, 30] += 0.15
    frames[3, 60:90, 90] += 0.15
    (repair,) = restored_shot([*STAGES, Scratches()], frames)[3].repairs
    assert repair.left < 90 < repair.left + repair.width


def test_a_wide_hole_that_stops_short_of_one_side_is_no_splice():
    frames = shot()
    frames[3, 40:52, :86] = 1
    assert not any(noted(frames, "splice"))


def test_a_jump_of_one_frame_is_a_bump():
    frames = shot((20, 20, 20, 25, 20, 20, 20))
    assert noted(frames, "bump") == pytest.approx([0, 0, 0, 5 / 96, 0, 0, 0], abs=0.005)
    assert not any(noted(frames, "splice"))


def test_a_tilt_that_starts_at_once_and_a_flash_are_neither():
    frames = shot((10, 10, 10, 14, 18, 22, 26))
    frames[1] *= 1.3
    assert not any(noted(frames, "bump") + noted(frames, "splice"))


def test_the_plan_changes_no_bit_and_a_gpu_is_never_waited_for():
    planes, format = as_samples(spliced(slice(24)))
    assert_the_plan_changes_no_bit(STAGES, planes)
    assert count_device_work(STAGES, planes[:3], format).waits == 0
