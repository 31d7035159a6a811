import numpy as np
import pytest
import torch

from reelwright.restoration.flicker.bounds import bounded_exposure
from reelwright.restoration.flicker.spans import Spans

COUNT, DRAWS = 49, 120
TIMES = np.arange(COUNT)


def error_against_the_means(flicker):
    """Of the level that is found in gains around 1, as a share of the plain mean's error."""
    rng = np.random.default_rng(0)
    gains = torch.tensor(np.float32([flicker(rng) for _ in range(DRAWS)]))[:, None]
    (level, odds), mean = bounded_exposure(gains, Spans.of(gains[:, 0] > 0)), gains.mean(2, keepdim=True)
    found, plain = ((estimate - 1).square().mean().sqrt() for estimate in ((mean + odds * level) / (1 + odds), mean))
    return found / plain


def test_the_bounds_of_an_even_scatter_give_its_level_twice_as_well_as_its_mean():
    assert error_against_the_means(lambda rng: rng.uniform(0.8, 1.2, COUNT)) < 0.5


@pytest.mark.parametrize(
    "flicker",
    [
        lambda rng: rng.normal(1, 0.1, COUNT),
        lambda rng: rng.laplace(1, 0.06, COUNT),
        lambda rng: rng.normal(1 + 0.2 / 3, 0.01, COUNT) - 0.2 * ((TIMES + rng.integers(3)) % 3 == 0),
        lambda rng: 1 + 0.2 * (np.abs(np.sin(rng.uniform(0.5, 1.5) * TIMES + rng.uniform(0, 7))) - 2 / np.pi),
        lambda rng: rng.normal(1.06, 0.01, COUNT) - 0.2 * (rng.random(COUNT) < 0.3),
    ],
    ids=["gaussian", "outliers", "shutter", "mains", "dark frames"],
)
def test_other_flicker_keeps_its_mean(flicker):
    assert error_against_the_means(flicker) < 1.1
