import numpy as np
import pytest
import torch

import reelwright
from reelwright.media import read_video, write_video
from reelwright.settings import load_settings
from reelwright.stages.order import access_stages, enhance_stages
from reelwright.synthetic.damage import damage_shot
from reelwright.synthetic.scenes import render_scene
from tests.float_frames import as_frames, psnr, restored_shot
from tests.stages.shots import FORMATS, pictures_in, stages_of
from tests.stages_on_clips import assert_the_plan_changes_no_bit

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


@pytest.fixture(scope="module")
def shot():
    return damage_shot(render_scene(3, 80, 192, 256, pace=0.4), 3, dirt=2)


def on_both(stages, frames):
    return (as_frames(restored_shot(stages, frames, device=device)) for device in ("cpu", "cuda"))


@pytest.mark.parametrize("preset", ["archive", "fast", "full", "local", "high-speed", "paper"])
def test_each_preset_gives_the_cpus_quality(shot, preset):
    count = 8 if preset == "paper" else 40
    cpu, cuda = (psnr(frames, shot.truth[:count]) for frames in on_both(stages_of(preset), shot.frames[:count]))
    assert cuda == pytest.approx(cpu, abs=0.2)


@pytest.mark.parametrize("option", [{"denoise": True}, {"deblur": True}, {"upscale": 2}, {"upscale": 4}, None])
def test_each_copy_is_the_cpus(shot, option):
    settings = load_settings("access", overrides={f"enhance.{key}": value for key, value in (option or {}).items()})
    assert psnr(*on_both((enhance_stages if option else access_stages)(settings), shot.truth[:8])) > 45


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("preset", ["archive", "full", "local"])
def test_neither_the_part_nor_the_batch_changes_a_bit(shot, preset, format):
    assert_the_plan_changes_no_bit(stages_of(preset), pictures_in(format, shot.frames), format, device="cuda")


def test_a_whole_film_has_the_same_bits_in_chunks_of_any_size(shot, tmp_path):
    film = write_video(tmp_path / "film.mkv", shot.frames)
    for frames in (30, 500):
        reelwright.restore(film, tmp_path / str(frames), chunk_frames=frames, settings={"cluster.device": "cuda"})
    small, large = (read_video(tmp_path / name / "film.mkv") for name in ("30", "500"))
    assert np.array_equal(small, large)
    assert psnr(small / 255, shot.truth) > psnr(shot.frames, shot.truth) + 6
