import numpy as np

from reelwright.restoration.paper.solver import PatchSolver
from reelwright.synthetic.scenes import render_scene
from reelwright.training.paper import patch_pairs, train, unsupervised_loss
from reelwright.weights import load_weights, shipped


def test_a_little_training_and_the_shipped_weights_both_lower_the_loss(tmp_path):
    reports = []
    train(iter([render_scene(1, 3, 48, 64)]), tmp_path / "paper.safetensors", 2, lambda *report: reports.append(report))
    assert [step for step, _ in reports] == [1, 2]
    unseen = patch_pairs(render_scene(80_000, 3, 48, 64), np.random.default_rng(1))
    paths = tmp_path / "paper.safetensors", shipped("paper")
    solvers = [PatchSolver.unrolled(), *(load_weights(PatchSolver.unrolled, path, "cpu") for path in paths)]
    untrained, briefly, fully = (unsupervised_loss(solver.requires_grad_(False), unseen) for solver in solvers)
    assert untrained > max(briefly, fully)
