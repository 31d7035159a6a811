import numpy as np

from reelwright.restoration.paper.solver import PatchSolver
from reelwright.training.paper import patch_pairs, train, unsupervised_loss
from reelwright.weights import load_weights, shipped
from tests.restoration.papers.shots import scene


def test_a_little_training_and_the_shipped_weights_both_lower_the_loss(tmp_path):
    reports = []
    train(iter([scene(3)]), tmp_path / "paper.safetensors", 2, lambda *report: reports.append(report))
    assert [step for step, _ in reports] == [1, 2]
    unseen = patch_pairs(scene(3, pace=1), np.random.default_rng(1))
    paths = tmp_path / "paper.safetensors", shipped("paper")
    solvers = [PatchSolver.unrolled(), *(load_weights(PatchSolver.unrolled, path, "cpu") for path in paths)]
    untrained, briefly, fully = (unsupervised_loss(solver.requires_grad_(False), unseen) for solver in solvers)
    assert untrained > max(briefly, fully)
