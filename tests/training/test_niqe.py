import cv2
import numpy as np
import pytest

from reelwright.errors import UsageError
from reelwright.quality.measures.naturalness import Niqe
from reelwright.training.niqe import train
from reelwright.weights import load_weights


def test_the_fitted_model_finds_pictures_like_its_own_natural(tmp_path):
    noise = np.random.default_rng(0).random((11, 1, 384, 576))
    train(iter(noise[1:]), tmp_path / "niqe.safetensors")
    model = load_weights(Niqe, tmp_path / "niqe.safetensors", "cpu")
    alike = cv2.resize(noise[0, 0], (288, 192), interpolation=cv2.INTER_AREA)
    assert 3 * model(alike) < model(cv2.GaussianBlur(alike, (0, 0), 1))


def test_blank_footage_is_refused_and_nothing_is_written(tmp_path):
    with pytest.raises(UsageError, match="more pictures"):
        train(iter(np.zeros((2, 1, 192, 192))), tmp_path / "niqe.safetensors")
    assert not list(tmp_path.iterdir())
