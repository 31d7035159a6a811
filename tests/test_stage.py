import os
import subprocess
import sys

import cv2
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reelwright.stages.picture import Picture
from tests.twins import compare_twins, twins_of_enhancement

from benchmarks.device_work import run_on_meta
from benchmarks.stage_runs import as_frames, restored_shot
from reelwright import compiled
from reelwright.pixels import PixelFormat
from reelwright.quality.gauge import Gauge
from reelwright.restoration.dirt import byte_convolution, quantised, tile_codes
from reelwright.restoration.flicker.model import cosines
from reelwright.settings import load_settings
from reelwright.stages.order import master_stages
from reelwright.stages.stage import ShotFacts, run_stages, windows
from reelwright.synthetic.damage import damage_shot
from reelwright.synthetic.scenes import render_scene

FORMATS = [
    PixelFormat("grey"),
    PixelFormat("yuv", 10, (2, 2), full_range=False),
    PixelFormat("rgb", 16, alpha=True),
    PixelFormat("rgb", 32, linear=True),
]


def default_stages(**overrides):
    return master_stages(load_settings(overrides=overrides))


def pictures_in(format, frames, device="cpu"):
    for index, frame in enumerate(frames):
        planes = []
        for plane in range(format.colour_planes + format.alpha):
            zero, span = format.levels(plane)
            rows, columns = format.chroma_step if format.is_chroma(plane) else (1, 1)
            values = 0.2 * (frame[::rows, ::columns] - 0.5) if format.is_chroma(plane) else frame
            planes.append((zero + span * values).astype(format.dtype))
        yield Picture.from_planes(index, format, tuple(planes), device)


def run_all(stages, pictures):
    pictures = list(pictures)
    return list(run_stages(stages, pictures, ShotFacts(len(pictures)), range(len(pictures))))


@pytest.fixture(scope="module")
def shot():
    return damage_shot(render_scene(3, 16, 95, 127, pace=0.4), 3, dirt=2)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(1, 12), st.integers(0, 4), st.data())
def test_a_window_holds_what_the_shot_has_within_reach(length, reach, data):
    start = data.draw(st.integers(0, length - 1))
    wanted, facts = range(start, data.draw(st.integers(start + 1, length))), ShotFacts(length)
    found = dict(windows(facts.around(wanted, reach), facts, wanted, reach))
    assert found == {at: {i - at: i for i in range(length) if abs(i - at) <= reach} for at in wanted}


@pytest.mark.parametrize("format", FORMATS[:3])
def test_every_integer_code_survives_the_way_to_units_and_back(format):
    codes = np.arange(2**format.bits).astype(format.dtype).reshape(16, -1)
    picture = Picture.from_planes(0, format, (codes,) * 3)
    for plane in range(format.colour_planes):
        assert np.array_equal(picture.with_units(plane, picture.units(plane)).to_planes()[plane], codes)


@pytest.mark.parametrize("wanted", [range(1), range(7, 9), range(14, 16)])
def test_no_bit_depends_on_the_part_that_is_asked_for(shot, wanted):
    stages = default_stages(**{"flicker.window": 3})
    whole = as_frames(restored_shot(stages, shot.frames))
    assert np.array_equal(as_frames(restored_shot(stages, shot.frames, wanted)), whole[wanted.start : wanted.stop])


@pytest.mark.parametrize("format", FORMATS)
def test_every_layout_comes_closer_to_the_truth_and_keeps_its_type_and_alpha(shot, format):
    damaged, truth = (list(pictures_in(format, frames)) for frames in (shot.frames, shot.truth))
    restored = run_all(default_stages(), damaged)

    def error(pictures):
        return sum((a.luma() - b.luma()).square().mean() for a, b in zip(pictures, truth, strict=True))

    assert error(restored) < error(damaged) / 3
    for after, before in zip(restored, damaged, strict=True):
        assert [(p.shape, p.dtype) for p in after.planes] == [(p.shape, p.dtype) for p in before.planes]
        assert not format.alpha or after.planes[3] is before.planes[3]


@pytest.mark.parametrize("size", [(2, 2), (3, 70), (17, 9)])
@pytest.mark.parametrize("level", [0, 0.4, 1])
def test_tiny_flat_frames_come_out_unchanged(size, level):
    frames = np.full((5, *size), level, np.float32)
    assert np.allclose(as_frames(restored_shot(default_stages(), frames)), frames, atol=1e-6)


@pytest.mark.parametrize("format", FORMATS[1:2])
def test_the_gpu_path_never_waits_for_the_device_and_leaves_nothing_on_the_host(format):
    for picture in run_on_meta(format, 64, 96, count=4):
        assert {tensor.device.type for tensor in (*picture.planes, picture.repaired)} == {"meta"}


@pytest.mark.parametrize(
    ("preset", "backend", "expected"),
    [
        ("archive", "auto", "PatchFlow"),
        ("full", "auto", "DisFlow"),
        ("local", "auto", "DisFlow"),
        ("full", "patch", "PatchFlow"),
    ],
)
def test_only_the_default_stages_get_the_quicker_flow_unasked(preset, backend, expected):
    motion = master_stages(load_settings(preset, overrides={"motion.backend": backend}))[0]
    assert type(motion.backend(torch.device("cpu"))).__name__ == expected


def test_every_compiled_twin_gives_what_its_torch_function_gives(shot, monkeypatch):
    compared = compare_twins(monkeypatch)
    frames = shot.frames[:7].copy()
    for time, frame in enumerate(frames):
        cv2.circle(frame, (8 + 18 * time, 40), 5, 1.0, -1)
    for format in FORMATS:
        run_all([*default_stages(**{"motion.pixels": 1300}), Gauge()], pictures_in(format, frames))
    run_all(default_stages(**{"dirt.pixels": 10_000}), pictures_in(FORMATS[0], frames))
    in_integers = {module.__name__ for module in (byte_convolution, quantised, tile_codes)}
    unused = set() if byte_convolution.available() else in_integers
    assert compared == {twin for twin in compiled.TWINS if twin.__module__ not in unused} - twins_of_enhancement()


@pytest.mark.parametrize("seed", range(24))
def test_noise_of_any_size_keeps_its_shape_and_stays_finite(seed):
    rng = np.random.default_rng(seed)
    format = [*FORMATS, PixelFormat("yuv", 8, (1, 4)), PixelFormat("yuv", 8, (2, 2))][seed % 6]
    size = rng.choice([1, 2, 3, 7, 31, 33, 65, 130, 401], 2)
    frames = rng.uniform(0.3, 0.6, size) * rng.uniform(0.8, 1.2, (6, 1, 1))
    frames[np.kron(rng.random((6, 101, 101)) < 0.05, np.ones((4, 4)))[:, : size[0], : size[1]] > 0] = 1
    if format.floating:
        frames[rng.random(frames.shape) < 0.01] = 6e4
    given = list(pictures_in(format, frames))
    stages = default_stages(**{"dirt.strength": 1, "dirt.pixels": 10_000 * 100 ** (seed % 5 > 0)})
    restored = run_all([*stages, Gauge()], given)
    for after, before in zip(restored, given, strict=True):
        assert [(p.shape, p.dtype) for p in after.planes] == [(p.shape, p.dtype) for p in before.planes]
        assert all(np.isfinite(plane).all() for plane in after.to_planes())


@pytest.mark.soak
def test_no_compiled_loop_reaches_outside_an_array(tmp_path):
    checked = os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    others = ("tests/enhance/test_kernels.py",)
    subprocess.run([sys.executable, "-m", "pytest", "-q", __file__, *others], env=checked, check=True)


def test_the_gpu_path_gives_the_cpu_paths_picture(shot, monkeypatch):
    stages = default_stages(**{"motion.backend": "torch"})
    host = as_frames(restored_shot(stages, shot.frames[:6]))
    dirt = "restoration.dirt"
    for module in ("compiled", "motion.warp", f"{dirt}.evidence", f"{dirt}.travellers", "restoration.flicker.applying"):
        monkeypatch.setattr(f"reelwright.{module}.on_host", lambda *_: False)
    device = as_frames(restored_shot(stages, shot.frames[:6]))
    assert np.mean(np.abs(host - device) > 1.5 / 255) < 0.005


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_cuda_gives_the_cpus_picture(shot):
    stages = default_stages(**{"motion.backend": "torch"})
    cpu, cuda = (as_frames(run_all(stages, pictures_in(FORMATS[0], shot.frames, on))) for on in ("cpu", "cuda"))
    assert np.mean(np.abs(cpu - cuda) > 1.5 / 255) < 0.005


def test_training_can_use_a_tensor_that_a_stage_has_cached():
    with torch.inference_mode():
        cosines(11, torch.device("cpu"))
    weight = torch.ones((), requires_grad=True)
    (weight * cosines(11, torch.device("cpu"))[0]).sum().backward()
    assert weight.grad == 11
