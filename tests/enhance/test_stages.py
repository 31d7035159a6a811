import numpy as np
import pytest
import torch

from reelwright.enhance.blending import Unblend
from reelwright.enhance.components import with_components
from reelwright.enhance.filters import enlarge
from reelwright.enhance.settings import EnhanceSettings, stages_for
from reelwright.enhance.smearing import Unsmear
from reelwright.enhance.stages import Deblur, Denoise, Parts, UpscaleByFour
from reelwright.enhance.television import WINDOW, Deinterlace, UpscaleByTwo
from reelwright.errors import UsageError
from reelwright.pixels import PixelFormat
from reelwright.stages.stage import ShotFacts
from reelwright.training.enhance import damage
from reelwright.weights import shipped
from tests.device_work import count_device_work
from tests.enhance.pictures import as_planes, lumas, psnr, run, scene
from tests.stages_on_clips import as_a_gpu_restores, assert_the_plan_changes_no_bit

STAGES = [Unblend, Denoise, Deblur, Deinterlace, UpscaleByTwo, UpscaleByFour]
FORMATS = [
    PixelFormat("grey", 16),
    PixelFormat("yuv", 8, (2, 2), full_range=False),
    PixelFormat("yuv", 10, (1, 4), alpha=True, full_range=False),
    PixelFormat("rgb", 12),
    PixelFormat("rgb", 32, alpha=True, linear=True),
]


def noisy(frames, level=0.08):
    return frames + np.random.default_rng(0).normal(0, level, frames.shape).astype(np.float32)


def lanczos(frames, scale):
    return np.stack([enlarge(torch.from_numpy(frame), scale).numpy() for frame in frames])


def test_denoising_gains_from_both_the_neighbours_and_the_network():
    truth = scene()
    classical = psnr(lumas([Denoise(parts=Parts(network=False))], noisy(truth)), truth)
    assert classical > psnr(noisy(truth), truth) + 4
    assert psnr(lumas([Denoise()], noisy(truth)), truth) > classical + 2


@pytest.mark.parametrize("format", [PixelFormat("yuv", 10, (2, 2)), PixelFormat("rgb", 10)])
def test_denoising_reaches_every_colour_plane(format):
    truth, rng = as_planes(scene(), format), np.random.default_rng(1)
    clip = [tuple(np.clip(rng.normal(plane, 40), 0, 1023).astype(np.uint16) for plane in planes) for planes in truth]
    (picture,) = run([Denoise()], clip, format, range(4, 5))
    for plane, true in zip(picture, truth[4], strict=True):
        assert np.std(plane.astype(float) - true) < 20


@pytest.mark.parametrize("stage", [Denoise, Deblur])
def test_clean_pictures_change_little(stage):
    assert psnr(lumas([stage()], scene()), scene()) > 36


def test_deblurring_undoes_camera_shake():
    blurred = damage.shake(scene(), np.random.default_rng(0), 8)
    assert psnr(lumas([Deblur()], blurred), scene()) > psnr(blurred, scene()) + 0.5


def test_upscaling_by_four_beats_lanczos():
    truth = scene(6, 128, 160)
    small = damage.reduce(truth, 4)
    assert psnr(lumas([UpscaleByFour()], small), truth) > psnr(lanczos(small, 4), truth) + 0.7


def test_upscaling_old_television_beats_yadif_and_lanczos():
    truth = scene(13, 128, 160)
    woven = damage.interlace(damage.reduce(truth, 2), 2)
    baseline = lanczos(damage.compress(woven, 30, yadif=True), 2)
    ours = lumas(stages_for(EnhanceSettings(upscale=2)), damage.compress(woven, 30))
    assert psnr(ours, truth[:-1:2]) > psnr(baseline, truth[:-1:2]) + 0.3


@pytest.mark.parametrize("stage", STAGES)
def test_no_bit_depends_on_the_plan(stage):
    format = PixelFormat("grey", 32)
    clip = as_planes(noisy(damage.interlace(scene(2 * WINDOW + 6, 32, 48), 2), 0.02), format)
    assert_the_plan_changes_no_bit([stage()], clip, format, shot=ShotFacts(len(clip), field_order="top_first"))


@pytest.mark.parametrize("stage", STAGES)
def test_a_gpu_gives_the_same_pictures_and_is_never_waited_for(stage):
    format = PixelFormat("yuv", 10, (2, 2))
    clip = as_planes(damage.interlace(scene(15, 24, 32), 2), format)
    for ours, theirs in zip(run([stage()], clip, format), as_a_gpu_restores([stage()], clip, format), strict=True):
        assert all(np.abs(one.astype(float) - other).mean() < 0.5 for one, other in zip(ours, theirs, strict=True))
    assert count_device_work([stage()], clip, format).waits == 0


@pytest.mark.parametrize("stage", [Denoise, UpscaleByTwo, UpscaleByFour])
def test_what_a_stage_keeps_between_pictures_survives_a_lack_of_memory(stage, monkeypatch):
    clip, calls = as_planes(scene(10, 24, 32)), iter(range(100))
    expected = run([stage()], clip)

    def failing_once(*arguments):
        if next(calls) == 7:
            raise torch.OutOfMemoryError
        return with_components(*arguments)

    monkeypatch.setattr(f"{stage.__module__}.with_components", failing_once)
    assert np.array_equal(run([stage()], clip), expected) and next(calls) > len(clip)


@pytest.mark.parametrize("format", FORMATS, ids=lambda format: f"{format.family}{format.bits}")
@pytest.mark.parametrize("upscale", [2, 4])
def test_every_layout_keeps_its_type_and_colour_at_odd_sizes(format, upscale):
    clip = as_planes(np.repeat(scene()[:1, :35, :41], 2, 0), format)
    stages = stages_for(EnhanceSettings(denoise=True, deblur=True, upscale=upscale))
    pictures = run(stages, clip, format, field_order="bottom_first")
    assert len(pictures) == len(clip)
    for number, (plane, source) in enumerate(zip(pictures[0], clip[0], strict=True)):
        assert plane.shape == format.plane_shape(number, 35 * upscale, 41 * upscale)
        assert plane.dtype == format.dtype
        assert plane.mean() == pytest.approx(source.mean(), abs=0.01 * format.peak)
    if format.alpha:
        assert np.array_equal(pictures[0][-1][::upscale, ::upscale], clip[0][-1])


@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize(("count", "height", "width"), [(1, 24, 24), (2, 1, 1), (3, 5, 300), (2, 300, 3)])
def test_short_shots_and_thin_flat_frames_come_through(stage, count, height, width):
    result = lumas([stage()], np.full((count, height, width), 0.5, np.float32), field_order="top_first")
    assert result.shape == (count, height * stage.scale, width * stage.scale)
    assert np.abs(result - 0.5).max() < 0.03


def test_stages_come_in_the_order_that_does_least_harm():
    assert stages_for(EnhanceSettings()) == []
    stages = stages_for(EnhanceSettings(denoise=True, deblur=True, upscale=4))
    assert [type(stage) for stage in stages] == [Deinterlace, Unblend, Denoise, Unsmear, Deblur, UpscaleByFour]


def test_weights_for_another_task_are_refused_by_name():
    stages = stages_for(EnhanceSettings(denoise=True, denoise_weights=shipped("deblur")))
    with pytest.raises(UsageError, match=r"deblur\.safetensors: these weights are for deblur"):
        lumas(stages, scene())
