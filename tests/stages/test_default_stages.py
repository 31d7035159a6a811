import numpy as np
import pytest

from reelwright.pixels import PixelFormat
from reelwright.settings import load_settings
from reelwright.stages.order import computation, master_stages
from reelwright.synthetic.damage import damage_shot
from reelwright.synthetic.scenes import render_scene
from tests.float_frames import as_frames, restored_shot
from tests.stages.shots import FORMATS, pictures_in, stages_of
from tests.stages_on_clips import as_a_gpu_restores, assert_the_plan_changes_no_bit, restored, results


@pytest.fixture(scope="module")
def shot():
    return damage_shot(render_scene(3, 12, 95, 127, pace=0.4), 3, dirt=4)


def test_no_bit_depends_on_the_part_that_is_asked_for_or_on_the_batch():
    frames = damage_shot(render_scene(3, 56, 47, 63, pace=0.4), 3, dirt=8).frames
    stages = stages_of(**{"flicker.window": 3})
    assert sum(stage.reach for stage in stages) < len(frames) / 2
    assert_the_plan_changes_no_bit(stages, pictures_in(FORMATS[1], frames), FORMATS[1])


@pytest.mark.parametrize("format", FORMATS)
def test_every_layout_comes_closer_to_the_truth_and_keeps_its_type_and_alpha(shot, format):
    damaged, truth = (pictures_in(format, frames) for frames in (shot.frames, shot.truth))
    after = restored(stages_of(), damaged, format)

    def error(pictures):
        return sum(np.square(a[0].astype(float) - b[0]).mean() for a, b in zip(pictures, truth, strict=True))

    assert error(after) < error(damaged) / 2.5
    for planes, source in zip(after, damaged, strict=True):
        assert [(p.shape, p.dtype) for p in planes] == [(p.shape, p.dtype) for p in source]
        assert not format.alpha or planes[3] is source[3]


@pytest.mark.parametrize("size", [(2, 2), (3, 70), (17, 9)])
@pytest.mark.parametrize("level", [0, 0.4, 1])
def test_tiny_flat_frames_come_out_unchanged(size, level):
    frames = np.full((5, *size), level, np.float32)
    assert np.allclose(as_frames(restored_shot(stages_of(), frames)), frames, atol=1e-6)


@pytest.mark.parametrize("seed", range(18))
def test_noise_of_any_size_keeps_its_shape_and_stays_finite(seed):
    rng = np.random.default_rng(seed)
    format = [*FORMATS, PixelFormat("yuv", 8, (1, 4)), PixelFormat("yuv", 8, (2, 2))][seed % 6]
    size = rng.choice([1, 2, 3, 7, 31, 33, 65, 130, 401], 2)
    frames = rng.uniform(0.3, 0.6, size) * rng.uniform(0.8, 1.2, (5, 1, 1))
    frames[np.kron(rng.random((5, 101, 101)) < 0.05, np.ones((4, 4)))[:, : size[0], : size[1]] > 0] = 1
    if format.floating:
        frames[rng.random(frames.shape) < 0.01] = 6e4
    given = pictures_in(format, frames)
    stages = stages_of(**{"dirt.strength": 1, "dirt.pixels": 10_000 * 100 ** (seed % 5 > 0)})
    for result, source in zip(results(stages, given, format), given, strict=True):
        assert [(p.shape, p.dtype) for p in result.over(source)] == [(p.shape, p.dtype) for p in source]
        assert all(np.isfinite(plane).all() for plane in result.over(source))
        assert all(0 <= repair.risk <= 1 for repair in result.repairs)


@pytest.mark.parametrize(("format", "pixels"), [(FORMATS[1], 20_000), (FORMATS[2], 10_000)])
def test_a_gpus_way_through_the_code_gives_the_cpus_picture(shot, format, pixels):
    stages = stages_of(**{"dirt.pixels": pixels, "motion.pixels": 1300})
    frames = pictures_in(format, shot.frames[:7])
    host, device = (restore(stages, frames, format) for restore in (restored, as_a_gpu_restores))
    for plane in range(3):
        apart = np.abs([one[plane].astype(int) - other[plane] for one, other in zip(host, device, strict=True)])
        assert np.mean(apart > 1.5 * format.peak / 255) < 0.002


@pytest.mark.parametrize("preset", ["archive", "full", "local"])
def test_every_device_gets_the_same_flow(preset):
    stages = master_stages(load_settings(preset))
    assert computation(stages, "cpu").flow == computation(stages, "cuda").flow == "patch"
