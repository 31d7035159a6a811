import cv2
import numpy as np
import pytest
import torch

from reelwright.motion.links import BACKWARD, FORWARD
from reelwright.pixels import PixelFormat
from reelwright.quality.gauge import Gauge
from reelwright.quality.measures.fidelity import ssim
from reelwright.stages.stage import Pass, Stage
from tests.stages_on_clips import assert_the_plan_changes_no_bit, results

GREY = PixelFormat("grey")
SCENE = cv2.GaussianBlur(np.random.default_rng(0).normal(0.45, 1.0, (128, 400)).astype(np.float32), (0, 0), 4)


class Restorer(Stage):
    """Puts in each picture's result, and its links if the camera's `pan` is given."""

    def __init__(self, after, pan=None):
        self.after, self.pan = torch.from_numpy(after), pan

    def passes(self):
        return [Pass(self._restore)]

    def _restore(self, window):
        batch = window.batch.with_samples(0, self.after[list(window.batch.indices)])
        if self.pan is None:
            return batch
        links = torch.zeros(2, len(batch), 3, 32, 40)
        links[0, :, 0], links[1, :, 0], links[:, :, 2, :, 3:-3] = -self.pan / 4, self.pan / 4, 1
        return batch.with_found(**{FORWARD: links[0], BACKWARD: links[1]})


def pictures(before, after, pan=0, linked=False):
    """Views of one scene under a gain for each picture, in the source and in the result."""
    views = np.stack([SCENE[:, index * pan :][:, :160] for index in range(len(before))])
    source, result = (
        np.rint(views * np.reshape(gains, (-1, 1, 1)) * 255).astype(np.uint8) for gains in (before, after)
    )
    return [Restorer(result, pan if linked else None), Gauge()], source


def gauge(shot):
    return [result.notes for result in results(*shot)]


def mean(notes, name):
    return np.mean([each[name] for each in notes if name in each])


def test_flicker_is_the_mean_brightness_error():
    gains = 1 + np.random.default_rng(1).normal(0, 0.1, 150)
    notes = gauge(pictures(gains, np.ones(150)))
    assert mean(notes, "flicker_before") == pytest.approx(np.abs(gains - 1).mean() * SCENE[:, :160].mean(), rel=0.15)
    assert mean(notes, "flicker_after") == 0
    assert notes[3]["brightness_before"] == pytest.approx(gains[3] * notes[3]["brightness_after"], rel=0.01)


def test_a_fade_is_no_flicker():
    fade = np.linspace(1, 0.1, 12)
    assert mean(gauge(pictures(fade, fade))[1:-1], "flicker_after") < 0.0005


def test_followed_motion_is_neither_flicker_nor_flow_error():
    steady = np.ones(6)
    linked, unlinked = (gauge(pictures(steady, steady, pan=8, linked=each)) for each in (True, False))
    assert mean(linked, "flicker_after") < 1e-5 < 1e-3 < mean(unlinked, "flicker_after")
    assert mean(linked, "ofe1_after") < 1e-8
    assert "ofe1_after" not in linked[0]
    assert "ofe1_after" not in unlinked[1]


def test_notes_do_not_depend_on_the_plan():
    assert_the_plan_changes_no_bit(*pictures(np.random.default_rng(2).uniform(0.8, 1.2, 7), np.ones(7), 4, linked=True))


@pytest.mark.parametrize("size", [(1, 1), (3, 200), (401, 523)])
@pytest.mark.parametrize("format", [GREY, PixelFormat("rgb", 16), PixelFormat("rgb", 32)])
def test_a_lone_picture_of_any_size_and_format_is_measured(size, format):
    planes = (np.full(size, format.peak, format.dtype),) * format.colour_planes
    [notes] = gauge(([Gauge()], [planes], format))
    assert notes["brightness_after"] == pytest.approx(1, abs=1e-5)
    assert notes["slice_after_31"] == pytest.approx(1, abs=1e-5)
    assert (notes["flicker_before"], notes["repaired_fraction"]) == (0, 0)


def test_psnr_and_ssim_tell_how_much_was_changed():
    same, darker = gauge(pictures([1, 1], [1, 0.8]))
    assert (same["psnr"], same["ssim"]) == (100, 1)
    assert darker["psnr"] == pytest.approx(-10 * np.log10(np.mean(np.square(0.2 * SCENE[:, :160]))), abs=0.05)
    assert darker["ssim"] == pytest.approx(ssim(SCENE[:, :160], 0.8 * SCENE[:, :160]), abs=0.01)
