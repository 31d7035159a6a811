import json
import sys

import cv2
import numpy as np
import pytest
import torch
from safetensors.torch import save_file

from reelwright.media import write_video
from reelwright.quality.measures import naturalness, resnet
from reelwright.synthetic.scenes import render_scene
from reelwright_flows.cli import main

SWING = np.array([1, -1] * 3)[:, None, None]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("measure")
    truth = np.rint(20 + 200 * render_scene(3, 1, 96, 192)).repeat(6, axis=0)
    for name, swing in (("truth", 0), ("original", 8), ("restored", 2)):
        write_video(folder / f"{name}.mkv", (truth + swing * SWING).astype(np.uint8))
    write_video(folder / "short.mkv", truth[:1, :8, :8].astype(np.uint8))
    write_video(folder / "small.mkv", truth[:, :8, :8].astype(np.uint8))
    (folder / "frames").mkdir()
    for index, frame in enumerate(truth):
        cv2.imwrite(str(folder / "frames" / f"{index:04}.tif"), (257 * np.dstack([frame] * 3)).astype(np.uint16))
    (folder / "text.mkv").write_text("no video")
    torch.manual_seed(0)
    save_file({**resnet.ResNetFeatures().state_dict(), "fc.bias": torch.zeros(1000)}, folder / "resnet.safetensors")
    return folder


@pytest.fixture
def measure(folder, monkeypatch, capsys):
    def unreachable(*_, **__):
        raise ConnectionError

    def run(*arguments):
        with pytest.raises(SystemExit) as ending:
            main(["measure", *arguments])
        return ending.value.code, *capsys.readouterr()

    monkeypatch.chdir(folder)
    monkeypatch.setattr(resnet, "get_hf_file_metadata", unreachable)
    monkeypatch.setattr(resnet, "try_to_load_from_cache", lambda *_: None)
    monkeypatch.setitem(sys.modules, "brisque", None)
    naturalness.load_brisque.cache_clear()
    return run


def test_a_quarter_of_the_flicker_shows_in_every_measure(measure):
    arguments = "restored.mkv --original original.mkv --truth truth.mkv --resnet resnet.safetensors --json"
    status, out, _ = measure(*arguments.split())
    result = json.loads(out)
    after, before = result["video"]["scores"], result["original"]["scores"]
    assert (status, result["frames"], result["format_version"]) == (0, 6, 1)
    assert before["ofe1"] == pytest.approx((16 / 255) ** 2, rel=0.05)
    for name in ("ofe1", "ofe2", "ofep"):
        assert before[name] / after[name] == pytest.approx(16, rel=0.2)
    assert (after["sm"], after["brightness_deviation"]) == pytest.approx((4, 2 / 255), rel=1e-3)
    assert after["psnr"] == pytest.approx(20 * np.log10(255 / 2), abs=0.01)
    assert before["ssim"] < after["ssim"] < 1
    assert np.allclose(np.diff(result["video"]["curves"]["brightness"]), -4 / 255 * SWING[:5, 0, 0], atol=1e-6)


def test_missing_models_get_a_notice_and_the_other_measures_print(measure):
    status, out, err = measure("restored.mkv", "--original", "original.mkv")
    assert status == 0
    assert "No OFEP" in err and "--resnet" in err and "pip install brisque" in err
    assert [line.split()[0] for line in out.splitlines()[1:5]] == ["OFE1", "OFE2", "SM", "NIQE"]
    assert "+300.0%" in out


def test_sixteen_bit_rgb_frames_equal_their_eight_bit_grey_video(measure):
    _, out, _ = measure("frames", "--truth", "truth.mkv", "--json")
    assert json.loads(out)["video"]["scores"]["psnr"] == 100


def test_one_tiny_frame_gives_what_it_can_and_says_why_not_more(measure):
    status, out, err = measure("short.mkv", "--original", "short.mkv")
    assert status == 0 and "brightness" in out and "OFE1" not in out
    assert "OFE1 needs" in err and "NIQE need" in err and "No SM" in err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("absent.mkv", "absent.mkv"),
        ("text.mkv", "text.mkv"),
        (".", "name one"),
        ("truth.mkv --original short.mkv", "--original must be the same film"),
        ("truth.mkv --truth small.mkv", "--truth must have the same size"),
        ("truth.mkv --resnet text.mkv", "cannot be read as ResNet-18"),
        ("truth.mkv --niqe resnet.safetensors", "another model"),
    ],
)
def test_bad_input_gets_one_line(measure, arguments, cause):
    status, out, err = measure(*arguments.split())
    assert status in (1, 2) and not out
    assert cause in err and len(err.splitlines()) == 1
