from itertools import islice

import numpy as np
import pytest
import torch

from reelwright.restoration.dirt.judge import Judge
from reelwright.restoration.dirt.quantised import QuantisedJudge, quickest
from reelwright.restoration.dirt.tiles import MARGIN, TILE, cut_tiles, under_tiles
from reelwright.synthetic.scenes import render_scene
from reelwright.training import judge as training
from reelwright.training.judge_examples import CLIP_SHAPE, examples_of
from reelwright.weights import load_weights, shipped

pytestmark = pytest.mark.skipif(not torch.backends.cpu.get_cpu_capability().startswith("AVX"), reason="needs x86")


def load(path):
    return load_weights(Judge.from_metadata, path, "cpu")


def verdicts(judge, example):
    context = judge.survey(example.overview[None].float())
    tiles = torch.arange(CLIP_SHAPE[1] * CLIP_SHAPE[2] // TILE**2)
    aligned = cut_tiles(example.pixels[None].permute(0, 3, 1, 2)[:, :5].float(), tiles, TILE, MARGIN).contiguous()
    return judge.decide(aligned, under_tiles(context, tiles))


@torch.no_grad()
def test_the_shipped_judge_gives_the_same_verdicts_in_integers():
    judge, rng = load(shipped("judge")), np.random.default_rng(1)
    assert isinstance(quickest(judge), QuantisedJudge)
    examples = [one for seed in range(8) for one in islice(examples_of(render_scene(seed, *CLIP_SHAPE), rng), 3)]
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


def test_a_torch_without_the_integer_operators_runs_in_floating_point(monkeypatch):
    judge = Judge.from_metadata(load(shipped("judge")).metadata()).requires_grad_(False)
    monkeypatch.setattr(torch.ops, "onednn", object())
    assert quickest(judge) is judge
