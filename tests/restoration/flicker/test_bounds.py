import numpy as np
import pytest
import torch

from reelwright.restoration.flicker.bounds import bounded_exposure, bounded_exposure_of

COUNT, MIDDLE, DRAWS = 49, 24, 120
TIMES = np.arange(COUNT)


def error_against_the_means(flicker):
    """Of the level that is found in gains around 1, as a share of the plain mean's error."""
    rng, errors = np.random.default_rng(0), []
    for _ in range(DRAWS):
        gains = flicker(rng).astype(np.float32)
        level, odds = bounded_exposure_of(gains, MIDDLE)
        errors.append([(gains.mean() + odds * level) / (1 + odds) - 1, gains.mean() - 1])
    found, plain = np.sqrt(np.square(errors).mean(0))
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


@pytest.mark.parametrize("count", [4, 9, 49, 121])
@pytest.mark.parametrize("amount", [0, 0.01, 0.9])
def test_the_loops_agree_with_torch_for_any_window(count, amount):
    rng = np.random.default_rng(count)
    for position in (0, count // 2, count - 1):
        gains = rng.uniform(1 - amount, 1 + amount, count).astype(np.float32)
        (level, odds), expected = bounded_exposure_of(gains, position), bounded_exposure(torch.tensor(gains), position)
        assert odds == pytest.approx(expected[1].item(), rel=0.01, abs=1e-4)
        assert not odds or level == pytest.approx(expected[0].item(), abs=1e-4)
