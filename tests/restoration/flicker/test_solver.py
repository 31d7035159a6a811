from itertools import count

import pytest
import torch

from reelwright.restoration.flicker.model import GRID, TERMS, Pairs, bent, cosine_fields, term_tones
from reelwright.restoration.flicker.solver import Lfista, Problem, fista
from reelwright.synthetic.scenes import render_scene
from reelwright.training.lfista import damaged_pairs
from reelwright.weights import load_weights, shipped


@pytest.fixture(scope="module")
def unseen():
    return Problem.of(damaged_pairs((render_scene(seed, 4, 72, 96) for seed in count(10**6)), 15, seed=1))


def test_fista_separates_known_flicker_from_blotches():
    torch.manual_seed(0)
    level = 0.1 + 0.8 * torch.rand(1, GRID[0] * GRID[1])
    design = term_tones(level, bent(level)) * cosine_fields(level.device)
    flicker = (0.02 * torch.randn(1, 1, len(TERMS)) @ design)[:, 0]
    blotches = 0.6 * (torch.rand_like(level) < 0.1)
    problem = Problem.of(Pairs(level, bent(level), flicker + blotches, torch.ones_like(level), torch.zeros(1, 1)))
    found = problem.coefficients(fista(problem, 100)) @ design
    assert (found - flicker).abs().max() < 0.002 < flicker.abs().mean() / 10


def test_no_small_move_lowers_the_cost_that_fista_ends_at(unseen):
    torch.manual_seed(0)
    z = fista(unseen, 300)
    for _ in range(20):
        assert (unseen.cost(z + 1e-3 * torch.randn_like(z)) > unseen.cost(z)).all()


def test_the_shipped_layers_beat_three_times_as_many_iterations(unseen):
    solver = load_weights(Lfista.from_metadata, shipped("lfista"), "cpu")
    assert unseen.cost(solver(unseen)).mean() < unseen.cost(fista(unseen, 3 * len(solver.momenta))).mean()


def test_the_whitener_gives_every_term_the_same_effect(unseen):
    design, whitener = unseen.design.double(), unseen.whitener.double()
    curvature = (design * unseen.weight) @ design.mT + torch.diag_embed(unseen.ridge[:, 0])
    assert (whitener @ curvature @ whitener.mT - torch.eye(len(TERMS))).abs().max() < 0.05
