import pytest
import torch
from tests.twins import compare_twins

from reelwright.restoration.dirt.travellers import travellers


def spots(places):
    """One soft spot in each of the five pictures, at these columns of a frame that is 24 cells wide."""
    y, x = torch.meshgrid(torch.arange(30.0), torch.arange(24.0), indexing="ij")
    return torch.stack([torch.exp(-((y - 15) ** 2 + (x - place) ** 2) / 8) for place in places])


@pytest.mark.parametrize("upright", [False, True])
@pytest.mark.parametrize(
    ("places", "travels"),
    [
        pytest.param((11, 6, 16, 1, 21), True, id="in view"),
        pytest.param((11, 0, 22, -11, 33), True, id="cut off in both neighbours"),
        pytest.param((11, -2, 24, -15, 37), False, id="mostly out of the frame"),
        pytest.param((11, 0, 16, 99, 99), False, id="at unequal steps"),
        pytest.param((1, 99, 99, 99, 99), False, id="alone at the edge"),
    ],
)
def test_a_mark_travels_if_enough_of_it_shows_at_equal_steps(places, travels, upright, monkeypatch):
    compare_twins(monkeypatch)
    oddities = spots(places).transpose(1, 2).contiguous() if upright else spots(places)
    assert bool(travellers(oddities, (oddities[:1] > 0.5).float()).any()) == travels
