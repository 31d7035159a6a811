import pytest

from reelwright.enhance.networks import load_network
from reelwright.errors import UsageError
from reelwright.training.enhance import train
from reelwright_flows.ray_training import train_on_ray
from tests.training.enhance.tiny import same_weights, tiny_config


@pytest.mark.soak
def test_two_workers_train_one_network_on_different_clips(tmp_path):
    options, seen = {"config": tiny_config(tmp_path, "denoise"), "steps": 4}, []
    gain = train_on_ray("denoise", [], tmp_path / "two", workers=2, on_progress=seen.append, **options)
    assert [progress.done for progress in seen] == [0, 1, 2, 3, 4]
    assert gain == seen[-1].gain
    assert load_network("denoise", tmp_path / "two", "cpu").shape.channels == 8
    assert sorted(path.name for path in tmp_path.iterdir()) == ["tiny.toml", "two"]
    # The first worker's clips are a lone run's, so only the second one's gradients can make a difference.
    train("denoise", [], tmp_path / "one", **options)
    assert not same_weights(tmp_path / "one", tmp_path / "two")


@pytest.mark.soak
def test_a_workers_refusal_reaches_the_user_as_it_is(tmp_path):
    (tmp_path / "w.checkpoint").write_text("not a checkpoint")
    with pytest.raises(UsageError, match="this checkpoint is damaged"):
        train_on_ray("denoise", [], tmp_path / "w", workers=2)
