import pytest
import torch

from reelwright.restoration.dirt.travellers import seen_elsewhere, tracks

# Of a mark in a picture, and in those at -1, 1, -2 and 2.
PLACES = [
    pytest.param((20, 12, 28, 4, 36), True, id="at equal steps"),
    pytest.param((20, 99, 27, 99, 34), True, id="from this picture on"),
    pytest.param((20, 6, 24, 99, 99), False, id="at unequal steps"),
    pytest.param((20, 99, 99, 99, 99), False, id="alone"),
]


@pytest.mark.parametrize(("places", "travels"), PLACES)
def test_a_large_mark_is_found_by_its_look_in_line(places, travels):
    y, x = torch.meshgrid(torch.arange(30.0), torch.arange(44.0), indexing="ij")
    oddities = torch.stack([torch.exp(-((y - 15) ** 2 + (x - place) ** 2) / 8) for place in places])
    clues = seen_elsewhere(oddities[None], torch.tensor([[[81.5, 61.5]]]), torch.tensor([[5.0]]))
    assert (clues[0, 0, 2:4].exp().min() < 0.1) == travels


@pytest.mark.parametrize(("places", "travels"), PLACES)
def test_a_small_mark_is_found_among_the_neighbours_marks_in_line(places, travels):
    own, *others = (torch.tensor([[3.0 * place, 50, 30 * (place == 99)]]) for place in places)
    clues = tracks(own[None], torch.stack(others)[None])
    assert (clues[0, 0, 4:8].expm1().min() < 5) == travels
