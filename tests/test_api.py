import subprocess
import sys

import numpy as np
import pytest
import torch

import reelwright
from reelwright.media import read_video, write_video
from tests.job.reels import reel_frames

FRAMES = 10


def test_importing_the_package_loads_nothing_heavy():
    code = "import reelwright, sys; print(sorted({'torch', 'numpy', 'ray', 'prefect'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"


def test_an_array_gets_the_pixels_that_its_master_would_have(tmp_path):
    frames, heard = reel_frames((FRAMES,)), []
    before = frames.copy()
    source = write_video(tmp_path / "reel.mkv", frames)
    (result,) = reelwright.restore([source], tmp_path / "out", progress=lambda *report: heard.append(report))
    restored = reelwright.restore_frames(frames)
    assert isinstance(result, reelwright.FilmResult) and result.done
    assert (restored == read_video(tmp_path / "out" / result.film)).all() and (restored != frames).any()
    assert (frames == before).all()
    assert heard == [("reel.mkv", done, FRAMES) for done in range(FRAMES + 1)]


@pytest.mark.parametrize(("channels", "dtype", "white"), [(3, ">u2", 65535), (4, np.float64, 1), (1, np.float16, 1)])
def test_arrays_keep_their_shape_and_type(channels, dtype, white):
    grey = reel_frames((FRAMES,))[:5]
    frames = (np.repeat(grey[..., None], channels, 3) / 255 * white).astype(dtype)
    restored = reelwright.restore_frames(frames)
    assert (restored.shape, restored.dtype) == (frames.shape, frames.dtype)
    assert np.abs(restored[..., 0] / white - reelwright.restore_frames(grey) / 255).mean() < 0.01
    assert (restored[..., 3:] == frames[..., 3:]).all()
    assert (reelwright.restore_frames(frames, preset="copy") == frames).all()


@pytest.mark.parametrize(
    "frames",
    [np.zeros((8, 8), np.uint8), np.zeros((8, 8, 3), np.uint8), np.zeros((2, 8, 8), int), np.full((2, 8, 8), 128.0)],
)
def test_an_array_that_is_no_film_is_refused(frames):
    with pytest.raises(reelwright.ReelwrightError, match="frames"):
        reelwright.restore_frames(frames)


@pytest.mark.parametrize(
    "wrong",
    [
        *({name: 5} for name in ("source", "dest", "settings", "config", "preset", "progress", "replace")),
        *({"source": source} for source in (None, [None], b"reel.mkv", "a\0b")),
        *({"frame_rate": rate} for rate in ("fast", [24])),
        {"workers": 0},
        {"chunk_frames": -1},
        {"preset": "best"},
    ],
    ids=str,
)
def test_a_wrong_argument_is_refused_before_any_work(tmp_path, wrong):
    right = {"source": write_video(tmp_path / "reel.mkv", reel_frames()[:1]), "dest": tmp_path / "out"}
    with pytest.raises(reelwright.ReelwrightError):
        reelwright.restore(**right | wrong)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("device", ["cuda:99", "gpu", "meta", 1.5])
def test_a_device_that_is_not_there_is_refused(device):
    with pytest.raises(reelwright.ReelwrightError, match="device"):
        reelwright.restore_frames(reel_frames()[:2], device=device)


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a usable GPU")
def test_asking_for_a_gpu_never_gives_the_cpu(tmp_path):
    source, settings = write_video(tmp_path / "reel.mkv", reel_frames()[:1]), {"cluster.device": "cuda"}
    with pytest.raises(reelwright.ReelwrightError, match=r"build|driver"):
        reelwright.restore(source, tmp_path / "out", settings=settings)
    with pytest.raises(reelwright.ReelwrightError, match=r"build|driver"):
        reelwright.restore_frames(reel_frames()[:1], settings=settings)
