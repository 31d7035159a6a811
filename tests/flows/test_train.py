import pytest
from safetensors.torch import load_file
from torch.optim.optimizer import register_optimizer_step_post_hook

import reelwright
from reelwright.media import write_video
from reelwright.synthetic.damage import damage_shot
from reelwright.synthetic.scenes import render_scene
from reelwright.weights import shipped
from reelwright_flows.cli import main


def train(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(["train", *map(str, arguments)])
    return stop.value.code


@pytest.mark.parametrize(
    ("model", "key"), [("lfista", "flicker.weights"), ("judge", "dirt.weights"), ("census", "dirt.census_weights")]
)
def test_weights_trained_on_footage_are_put_to_use_by_a_setting(tmp_path, model, key):
    footage = write_video(tmp_path / "clean.mkv", render_scene(1, 30, 224, 224, pace=0.3))
    weights = tmp_path / "own.safetensors"
    assert train(model, footage, "-o", weights, "--steps", 2) == 0
    frames = damage_shot(render_scene(1, 6, 64, 96, pace=0.3), 1, dirt=4).frames
    assert (reelwright.restore_frames(frames, settings={key: str(weights)}) != reelwright.restore_frames(frames)).any()


def test_the_judge_learns_on_from_given_weights_and_ends_halfway(tmp_path, monkeypatch):
    learnt = {}

    def spy(optimiser, *_):
        learnt["bias"] = optimiser.param_groups[0]["params"][0].detach().clone()

    monkeypatch.setattr("reelwright.training.judge.FULL_RATE_STEPS", 1)
    with register_optimizer_step_post_hook(spy):
        assert train("judge", "--start", shipped("judge"), "-o", tmp_path / "own.safetensors", "--steps", 1) == 0
    for name in ("context.weight", "entry.0.0.bias"):
        before, after = (load_file(path)[name] for path in (shipped("judge"), tmp_path / "own.safetensors"))
        assert 0 < (after - before).norm() < 0.01 * before.norm()
    assert (after - before).norm() / (learnt["bias"] - before).norm() == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize(("model", "cause"), [("judge", "lfista.safetensors"), ("niqe", "--start")])
def test_a_start_that_does_not_fit_is_refused(tmp_path, capsys, model, cause):
    assert train(model, "--start", shipped("lfista"), "-o", tmp_path / "own.safetensors") == 2
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_footage_is_never_taken_for_the_output(tmp_path, capsys):
    film = tmp_path / "film.mkv"
    film.write_bytes(b"precious")
    assert train("lfista", "-o", film) == 2
    assert film.read_bytes() == b"precious"
    assert "film.mkv" in capsys.readouterr().err


def test_an_unknown_model_is_answered_with_the_choices(tmp_path, capsys):
    assert train("lifsta", "-o", tmp_path / "own.safetensors") == 2
    assert "lfista, judge" in capsys.readouterr().err
