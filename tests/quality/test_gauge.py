from dataclasses import replace

import cv2
import numpy as np
import pytest
import torch
from reelwright.stages.picture import Link, Picture

from reelwright.pixels import PixelFormat
from reelwright.quality.gauge import Gauge
from reelwright.quality.measures.fidelity import ssim
from reelwright.stages.stage import ShotFacts, run_stages

GREY = PixelFormat("grey")
SCENE = cv2.GaussianBlur(np.random.default_rng(0).normal(0.45, 1.0, (128, 400)).astype(np.float32), (0, 0), 4)


def pictures(before, after, pan=0, linked=False):
    """Views of one scene under a gain for each picture, in the source and in the result."""
    for index, gains in enumerate(zip(before, after, strict=True)):
        view = SCENE[:, index * pan : index * pan + 160]
        source, result = (torch.from_numpy(np.rint(view * gain * 255).astype(np.uint8)) for gain in gains)
        picture = Picture(index, GREY, (result,), (source,))
        yield replace(picture, to_previous=link(pan), to_next=link(-pan)) if linked else picture


def link(shift):
    flow, visible = torch.zeros(2, 32, 40), torch.zeros(1, 32, 40)
    flow[0], visible[..., 3:-3] = shift / 4, 1
    return Link(flow, visible)


def gauge(shot, wanted=None):
    shot = list(shot)
    facts, wanted = ShotFacts(len(shot)), wanted or range(len(shot))
    return [each.notes for each in run_stages([Gauge()], [shot[i] for i in facts.around(wanted, 1)], facts, wanted)]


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
    shot = list(pictures(np.random.default_rng(2).uniform(0.8, 1.2, 7), np.ones(7), pan=4, linked=True))
    assert gauge(shot) == [*gauge(shot, range(1)), *gauge(shot, range(1, 5)), *gauge(shot, range(5, 7))]


@pytest.mark.parametrize("size", [(1, 1), (3, 200), (401, 523)])
@pytest.mark.parametrize("format", [GREY, PixelFormat("rgb", 16), PixelFormat("rgb", 32)])
def test_a_lone_picture_of_any_size_and_format_is_measured(size, format):
    planes = (np.full(size, format.peak, format.dtype),) * format.colour_planes
    [notes] = gauge([Picture.from_planes(0, format, planes).with_repairs(torch.ones(size, dtype=torch.bool))])
    assert notes["brightness_after"] == pytest.approx(1, abs=1e-5)
    assert notes["slice_after_31"] == pytest.approx(1, abs=1e-5)
    assert (notes["flicker_before"], notes["repaired_fraction"]) == (0, 1)


def test_off_the_cpu_no_value_is_read_back():
    planes = (torch.empty(128, 160, dtype=torch.uint8, device="meta"),)
    moved = Link(torch.empty(2, 32, 40, device="meta"), torch.empty(1, 32, 40, device="meta"))
    notes = gauge(Picture(index, GREY, planes, planes, moved, moved, planes[0] > 0) for index in range(2))
    assert {note.device.type for note in notes[1].values()} == {"meta"}


def test_psnr_and_ssim_tell_how_much_was_changed():
    same, darker = gauge(pictures([1, 1], [1, 0.8]))
    assert (same["psnr"], same["ssim"]) == (100, 1)
    assert darker["psnr"] == pytest.approx(-10 * np.log10(np.mean(np.square(0.2 * SCENE[:, :160]))), abs=0.05)
    assert darker["ssim"] == pytest.approx(ssim(SCENE[:, :160], 0.8 * SCENE[:, :160]), abs=0.01)
