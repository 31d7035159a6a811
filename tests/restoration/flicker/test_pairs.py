import pytest
import torch

from reelwright.restoration.flicker.model import GRID, Pairs, bent, cosine_fields, term_tones
from reelwright.restoration.flicker.pairs import fit
from reelwright.restoration.flicker.solver import Lfista
from reelwright.weights import load_weights, shipped

ACROSS = torch.linspace(0, 1, GRID[1]).repeat(1, GRID[0])
LEVEL = 0.3 + 0.4 * torch.rand(ACROSS.shape, generator=torch.Generator().manual_seed(0))
NOISE = 0.003 * torch.randn(ACROSS.shape, generator=torch.Generator().manual_seed(1))


def fitted(change, seen, gain=0.0):
    pairs = Pairs(LEVEL, bent(LEVEL), change + NOISE, seen.float(), torch.full((1, 1), 0.018))
    theta, _ = fit(load_weights(Lfista.from_metadata, shipped("lfista"), "cpu"), pairs, torch.full((1, 1), gain))
    return theta @ (term_tones(LEVEL, bent(LEVEL)) * cosine_fields(LEVEL.device))[0]


def test_the_shadow_beside_a_passing_thing_is_not_carried_over_what_it_hides():
    flicker, shadow = 0.02 * LEVEL, -0.1 * (ACROSS - 0.42).clamp(min=0)
    assert (fitted(flicker + shadow, ACROSS < 0.5) - flicker).abs().max() < 0.002


@pytest.mark.parametrize(
    ("slope", "seen", "gain"),
    [(0.1, ACROSS < 0.5, 0.0), (0.01, ACROSS < 2, 0.0), (0.02, ACROSS < 0.5, 0.1)],
    ids=["half hidden", "faint", "both, in a leap as of firelight"],
)
def test_an_uneven_step_is_still_found(slope, seen, gain):
    flicker = slope * (ACROSS - 0.25) * LEVEL
    assert (fitted(flicker, seen, gain) - flicker)[seen].std() < 0.5 * flicker[seen].std()
