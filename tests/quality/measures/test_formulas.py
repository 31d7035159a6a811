import re
import subprocess
from fractions import Fraction

import cv2
import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter1d
from scipy.stats import gennorm

from reelwright.media import write_video
from reelwright.quality.measures.fidelity import psnr, ssim
from reelwright.quality.measures.measuring import cumulative_deviation
from reelwright.quality.measures.naturalness import Niqe, asymmetric_gaussian_fit, load_brisque
from reelwright.quality.measures.steadiness import FlowErrors, Roughness
from reelwright.synthetic.scenes import render_scene
from reelwright.weights import load_weights, shipped
from tests.restoration.papers.shots import scene


@pytest.fixture(scope="module")
def still():
    return np.rint(200 * render_scene(80_001, 1, 192, 288)[0]) / 255


def flow_errors(frames):
    errors = FlowErrors(None)
    for frame in frames:
        errors.add(torch.tensor(frame, dtype=torch.float32)[None])
    return errors


def test_flow_errors_see_the_change_of_brightness_and_not_the_pan():
    frames = scene(11, width=96, pace=1) + 0.01 * np.arange(11)[:, None, None]
    errors = flow_errors(frames)
    assert errors.ofe1.value == pytest.approx(0.01**2, rel=0.15)
    # Frame 5 is compared with ten neighbours and frame 10 with five, at distances 1 to 5.
    assert errors.ofe2.count == 15
    assert errors.ofe2.value == pytest.approx(0.01**2 * (1 + 4 + 9 + 16 + 25) / 5, rel=0.15)


def test_a_cut_is_left_out_of_the_flow_errors():
    first, second = (cv2.GaussianBlur(noise, (0, 0), 1) for noise in np.random.default_rng(0).random((2, 192, 288)))
    errors = flow_errors([first, first, second, second])
    assert errors.ofe1.count == 2 and errors.ofe1.value < 1e-8


def test_roughness_is_the_energy_above_a_gaussian_in_time():
    frames = np.random.default_rng(0).random((30, 4, 4), np.float32)
    roughness = Roughness(Fraction(20))
    for frame in frames:
        roughness.add(torch.from_numpy(frame))
    total, weight = (gaussian_filter1d(x, 3, axis=0, mode="constant", radius=8) for x in (frames, frames**0))
    assert roughness.finish() == pytest.approx(np.mean((frames - total / weight) ** 2), rel=1e-4)


def test_psnr_agrees_with_ffmpeg(still, tmp_path):
    noisy = np.rint(255 * np.clip(still + np.random.default_rng(0).normal(0, 0.03, still.shape), 0, 1)) / 255
    for name, frame in (("a.mkv", still), ("b.mkv", noisy)):
        write_video(tmp_path / name, np.rint(255 * frame[None]).astype(np.uint8))
    command = ["ffmpeg", "-i", "a.mkv", "-i", "b.mkv", "-lavfi", "psnr", "-f", "null", "-"]
    log = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stderr
    assert psnr(np.mean((still - noisy) ** 2)) == pytest.approx(float(re.search(r"average:(\S+)", log)[1]), abs=0.01)


def test_ssim_has_its_closed_forms(still):
    assert ssim(still, still) == pytest.approx(1)
    assert ssim(np.full((20, 20), 0.2), np.full((20, 20), 0.4)) == pytest.approx(0.1601 / 0.2001)
    checks = 0.1 * (-1.0) ** np.indices((20, 20)).sum(0)
    assert ssim(0.5 + checks, 0.5 - checks) == pytest.approx((0.0009 - 0.02) / (0.0009 + 0.02), abs=1e-3)


def test_cumulative_deviation_is_that_of_the_curve_so_far():
    curve = np.random.default_rng(0).random(9)
    assert np.allclose(cumulative_deviation(curve), [curve[: end + 1].std() for end in range(9)])


@pytest.mark.parametrize("shape", [0.7, 2.0])
def test_the_asymmetric_fit_recovers_shape_and_variances(shape):
    rng = np.random.default_rng(0)
    values = np.abs(gennorm.rvs(shape, size=(300, 300), random_state=rng)) * rng.choice([-1, 2, 2], (300, 300))
    found, mean, left, right = asymmetric_gaussian_fit(values)
    assert (found, mean, right / left) == pytest.approx((shape, values.mean(), 4), rel=0.08)


@pytest.mark.parametrize("measure", ["niqe", "brisque"])
def test_blur_and_noise_score_worse(still, measure):
    if measure == "brisque":
        pytest.importorskip("brisque")
    score = load_brisque() if measure == "brisque" else load_weights(Niqe, shipped("niqe"), "cpu")
    noisy = still + np.random.default_rng(0).normal(0, 0.1, still.shape)
    assert score(still) < min(score(cv2.GaussianBlur(still, (0, 0), 3)), score(noisy))
