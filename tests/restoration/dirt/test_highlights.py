import cv2
import numpy as np
import pytest

from reelwright.settings import load_settings
from reelwright.stages.order import master_stages
from reelwright.synthetic.textures import texture
from tests.float_frames import as_frames, restored_shot

WINDOW = np.s_[40:80, 60:120]
OVEREXPOSED = 6


@pytest.fixture
def truth():
    still = 0.2 + 0.4 * cv2.GaussianBlur(texture(3, False), (0, 0), 1)[:128, :192]
    still[WINDOW] = np.linspace(0.8, 0.94, 60)
    return np.stack([still] * 13)


@pytest.fixture(autouse=True)
def without_repairs(monkeypatch):
    monkeypatch.setattr("reelwright.restoration.dirt.verdicts.MOST_DIRT", 0)


def flickered(truth):
    gains = np.resize(np.float32([1.02, 0.95, 1.0, 0.97]), len(truth))
    gains[[0, OVEREXPOSED, 9, 11]] = 1.1, 1.25, 0.85, 0.88
    return (truth * gains.reshape(-1, *[1] * (truth.ndim - 1))).clip(0, 1)


def restored(frames):
    return as_frames(restored_shot(master_stages(load_settings()), frames))


@pytest.mark.parametrize("tint", [None, (1, 0.9, 0.6)])
def test_a_window_that_flickered_into_white_gets_its_shading_back(truth, tint):
    truth = truth[..., None] * np.float32(tint) if tint else truth
    result = restored(flickered(truth))
    assert np.abs(result[OVEREXPOSED] - result[OVEREXPOSED + 1])[WINDOW].mean() < 0.01


def test_a_white_speck_in_a_neighbour_is_not_copied_into_it(truth):
    damaged = flickered(truth)
    damaged[OVEREXPOSED - 1, 58:62, 70:74] = 1
    result = restored(damaged)[OVEREXPOSED]
    assert result[58:62, 70:74].max() < result[48:52, 70:74].max() + 0.01


def test_no_highlight_ends_brighter_than_the_source(truth):
    truth[:, 50:70, 80:100] = 2
    damaged = np.minimum(flickered(truth), np.where(np.arange(13) == OVEREXPOSED, 253 / 255, 1)[:, None, None])
    assert 245 < 255 * restored(damaged)[OVEREXPOSED].max() <= 253


def test_coding_noise_on_a_clipped_highlight_does_not_become_speckle(truth):
    truth[:, 50:70, 80:100] = 2
    damaged = flickered(truth)
    damaged[OVEREXPOSED, 50:70, 80:100] = np.random.default_rng(0).integers(250, 256, (20, 20)) / 255
    assert 255 * restored(damaged)[OVEREXPOSED, 53:67, 83:97].std() < 7


def test_lifted_highlights_are_recorded_with_their_box(truth):
    pictures = restored_shot(master_stages(load_settings()), flickered(truth))
    (lifted,) = pictures[OVEREXPOSED].repairs
    assert (lifted.kind, lifted.top, lifted.height, lifted.left + lifted.width) == ("highlight", 40, 40, 120)
    assert not pictures[OVEREXPOSED + 1].repairs
