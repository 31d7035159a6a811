import os
import subprocess
import sys
from itertools import islice

import numpy as np
import pytest
import torch

from reelwright.restoration.dirt import byte_convolution
from reelwright.restoration.dirt.byte_convolution import Convolution, whole_weights
from reelwright.restoration.dirt.judge import Judge, fill_shares
from reelwright.restoration.dirt.quantised import QuantisedJudge, quickest
from reelwright.restoration.dirt.tiles import MARGIN, TILE, cut_tiles
from reelwright.synthetic.scenes import render_scene
from reelwright.training import judge as training
from reelwright.training.judge_examples import CLIP_SHAPE, examples_of
from reelwright.weights import load_weights, shipped

pytestmark = pytest.mark.skipif(not byte_convolution.available(), reason="needs AVX2")


def load(path):
    return load_weights(Judge.from_metadata, path, "cpu")


def verdicts(judge, example):
    context = judge.survey(example.overview[None].float())
    tiles = torch.arange(CLIP_SHAPE[1] * CLIP_SHAPE[2] // TILE**2)
    aligned = cut_tiles(example.pixels[None].permute(0, 3, 1, 2)[:, :5].float(), tiles, TILE, MARGIN).contiguous()
    odds, verdict = judge.decide(aligned, context, tiles)
    return odds, fill_shares(verdict)


@torch.no_grad()
def test_the_shipped_judge_gives_the_same_verdicts_in_integers():
    judge, rng = load(shipped("judge")), np.random.default_rng(1)
    assert isinstance(quickest(judge), QuantisedJudge)
    examples = [one for seed in range(8) for one in islice(examples_of(render_scene(seed, 8, *CLIP_SHAPE[1:]), rng), 3)]
    (odds, shares), (rough_odds, rough_shares) = (
        map(torch.cat, zip(*(verdicts(each, example) for example in examples), strict=True))
        for each in (judge, quickest(judge))
    )
    dirty = odds > 0
    assert dirty.sum() > 500
    assert (dirty != (rough_odds > 0)).sum() < 0.04 * dirty.sum()
    assert (shares - rough_shares).abs().amax(1)[dirty].mean() < 0.05


def test_training_notes_the_ranges_that_integers_need(tmp_path):
    training.train((render_scene(seed, *CLIP_SHAPE) for seed in range(9)), tmp_path / "w", steps=1)
    assert isinstance(quickest(load(tmp_path / "w")), QuantisedJudge)


def test_weights_without_ranges_run_in_floating_point():
    judge = Judge()
    assert quickest(judge) is judge


def test_a_processor_without_avx2_runs_in_floating_point(monkeypatch):
    judge = Judge.from_metadata(load(shipped("judge")).metadata()).requires_grad_(False)
    monkeypatch.setattr(byte_convolution, "available", lambda: False)
    assert quickest(judge) is judge


@pytest.mark.parametrize(("side", "inputs"), [(1, 16), (1, 24), (2, 32), (3, 24), (3, 64)])
def test_no_sum_overflows_on_the_codes_that_make_it_largest(side, inputs):
    torch.manual_seed(side * inputs)
    weights = torch.randn(32, side, side, inputs)
    weights[:8], weights[8:12], weights[12:16] = weights[:8].sign(), 1, -1
    weights[16:24] **= 9  # a few weights far above the rest
    whole, _ = whole_weights(weights)
    codes = 255 * torch.cat([whole > 0, whole < 0, torch.ones_like(whole[:1])]).to(torch.uint8)
    sums = Convolution(whole, torch.ones(32), torch.zeros(32), floor=-1e30)(codes)
    assert torch.equal(sums.flatten(1).double(), codes.flatten(1).double() @ whole.flatten(1).double().T)


@pytest.mark.soak
@pytest.mark.skipif(byte_convolution.SHORT_SUMS, reason="the other tests run with AVX2 here")
def test_the_same_holds_with_avx2_alone(tmp_path):
    older = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma", "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-m", "pytest", "-q", __file__], env=os.environ | older, check=True)
