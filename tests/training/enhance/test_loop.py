from pathlib import Path

import cv2
import numpy as np
import pytest
import torch

from reelwright.enhance.networks import build_network, clue_count
from reelwright.enhance.settings import EnhanceSettings, stages_for
from reelwright.errors import ReelwrightError, UsageError
from reelwright.media import write_video
from reelwright.training.enhance import MODELS, damage, train
from reelwright.training.enhance.footage import split_footage
from reelwright.training.enhance.recipe import load_recipe
from tests.enhance.pictures import lumas, scene
from tests.training.enhance.tiny import same_weights, tiny_config

PAPERS = Path(__file__).parents[3] / "configs/training/papers.toml"


class Interrupted(Exception):
    pass


def interrupt_at(step):
    def on_progress(progress):
        if progress.done == step:
            raise Interrupted

    return on_progress


@pytest.mark.parametrize("model", MODELS)
def test_each_model_trains_to_weights_that_its_stage_runs(model, tmp_path):
    output = tmp_path / "new" / "weights.safetensors"
    cv2.imwrite(str(tmp_path / "photograph.png"), damage.to_codes(scene()[0]))
    train(model, [], output, config=tiny_config(tmp_path, model, photographs='"."'), steps=2)
    key, value = ("upscale", int(model[-1])) if model.startswith("upscale") else (model, True)
    ours, shipped = (
        lumas(stages_for(EnhanceSettings(**{key: value}, **weights)), scene()[:1], field_order="top_first")
        for weights in ({f"{key}_weights": output}, {})
    )
    assert np.isfinite(ours).all() and not np.array_equal(ours, shipped)
    assert list(output.parent.iterdir()) == [output]


@pytest.mark.soak
def test_training_improves_on_the_classical_estimate(tmp_path):
    config = tiny_config(
        tmp_path, "upscale4", fold=1, clips=12, batch=4, renew_every=100, validate_every=100, learning_rate=0.01
    )
    assert train("upscale4", [], tmp_path / "w", config=config, steps=100) > 0.3


def test_a_run_goes_on_from_earlier_weights_of_its_shape(tmp_path):
    train("denoise", [], tmp_path / "first", config=tiny_config(tmp_path, "denoise", seed=1), steps=2)
    standing_still = {"start_from": '"first"', "learning_rate": 1e-30}
    train("denoise", [], tmp_path / "second", config=tiny_config(tmp_path, "denoise", **standing_still), steps=1)
    assert same_weights(tmp_path / "first", tmp_path / "second")
    with pytest.raises(UsageError, match=r"first: these weights have another shape.* channels=8"):
        train("denoise", [], tmp_path / "third", config=tiny_config(tmp_path, "denoise", channels=12, **standing_still))


def test_a_run_that_diverges_stops_and_writes_no_weights(tmp_path):
    config = tiny_config(tmp_path, "denoise", learning_rate=3)
    with pytest.raises(ReelwrightError, match=r"diverged .* lower denoise\.learning_rate"):
        train("denoise", [], tmp_path / "w", config=config, steps=6)
    assert not (tmp_path / "w").exists()


@pytest.mark.parametrize("on_footage", [False, True])
def test_an_interrupted_run_ends_with_the_same_weights(on_footage, tmp_path):
    footage = [write_video(tmp_path / "clean.mkv", scene())] if on_footage else []
    options = {"config": tiny_config(tmp_path, "denoise"), "steps": 7}
    train("denoise", footage, tmp_path / "whole", **options)
    with pytest.raises(Interrupted):
        train("denoise", footage, tmp_path / "resumed", on_progress=interrupt_at(5), **options)
    assert not (tmp_path / "resumed").exists()
    seen = []
    train("denoise", footage, tmp_path / "resumed", on_progress=seen.append, **options)
    assert [(one.done, one.gain is not None) for one in seen] == [(4, False), (5, False), (6, True), (7, True)]
    assert same_weights(tmp_path / "whole", tmp_path / "resumed")


def test_a_checkpoint_that_does_not_fit_is_refused_and_kept(tmp_path):
    config, checkpoint = tiny_config(tmp_path, "denoise"), tmp_path / "w.checkpoint"
    with pytest.raises(Interrupted):
        train("denoise", [], tmp_path / "w", config=config, steps=4, on_progress=interrupt_at(0))
    with pytest.raises(UsageError, match="other settings"):
        train("denoise", [], tmp_path / "w", config=config, steps=5)
    torch.save({"format_version": 99}, checkpoint)
    with pytest.raises(UsageError, match="newer Reelwright"):
        train("denoise", [], tmp_path / "w", config=config)
    checkpoint.write_bytes(checkpoint.read_bytes()[:100])
    with pytest.raises(UsageError, match=r"w\.checkpoint: this checkpoint is damaged"):
        train("denoise", [], tmp_path / "w", config=config)


def test_validation_frames_are_never_trained_on(tmp_path):
    training, validation = split_footage([write_video(tmp_path / "clean.mkv", scene())])
    assert [*training.stretches[0].frames, *validation.stretches[0].frames] == list(range(8))


def test_unusable_footage_is_named(tmp_path):
    with pytest.raises(UsageError, match=r"absent\.mkv: no footage there"):
        train("denoise", [tmp_path / "absent.mkv"], tmp_path / "w")
    with pytest.raises(UsageError, match=r"small\.mkv: too small .* 96×96"):
        train("denoise", [write_video(tmp_path / "small.mkv", scene())], tmp_path / "w")
    assert [path.name for path in tmp_path.iterdir()] == ["small.mkv"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[denoise]\nchanels = 8", "denoise.chanels"),
        ("[denoise]\npatch = 256", "does not fit"),
        ("[deblur]", r"no \[denoise\] table"),
        ("channels = 8", "not a model's table"),
        ("format_version = 2", "newer Reelwright"),
        ("[denoise", "cannot read"),
    ],
)
def test_a_wrong_config_is_explained(text, message, tmp_path):
    (tmp_path / "c.toml").write_text(text, encoding="utf-16")
    with pytest.raises(UsageError, match=rf"c\.toml: .*{message}"):
        load_recipe("denoise", tmp_path / "c.toml")


@pytest.mark.parametrize("model", ["denoise", "deblur", "upscale2", "upscale4"])
def test_every_weight_of_the_papers_sizes_takes_part(model):
    task, recipe = load_recipe(model, PAPERS)
    network = build_network(task, recipe.shape)
    shape = (1, 3, 16, 8, 8) if task == "upscale2" else (1, clue_count(task, recipe.reach), 8, 8)
    result = network(torch.randn(shape))
    result.sum().backward()
    assert result.shape[-1] == 8 * network.scale
    assert all(weight.grad is not None and weight.grad.isfinite().all() for weight in network.parameters())
