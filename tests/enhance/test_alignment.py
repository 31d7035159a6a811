import numpy as np
import torch

from reelwright.enhance import alignment
from reelwright.enhance.alignment import Aligner
from reelwright.enhance.filters import sample
from reelwright.enhance.reweighting import accuracy, consistency
from tests.enhance.pictures import scene

SIZE = 64, 80
VELOCITY = torch.tensor([1.3, -0.6])[:, None, None]


def panning(count, iterate=True):
    picture = torch.from_numpy(scene()[:1])
    aligner = Aligner.of({index: sample(picture, -index * VELOCITY.expand(2, *SIZE))[0] for index in range(count)}, 1)
    aligner.iterate = iterate
    return aligner


def far_error(aligner):
    return float((aligner.flow(0, 3, SIZE) - 3 * VELOCITY)[:, 12:-12, 12:-12].norm(dim=0).median())


def test_a_chain_follows_a_pan_to_a_fraction_of_a_pixel():
    assert far_error(panning(4)) < 0.15


def test_refining_again_removes_the_error_that_a_chain_gathers(monkeypatch):
    monkeypatch.setattr(alignment, "first_estimates", lambda own, _: (VELOCITY + 0.4).expand(len(own), 2, *SIZE))
    assert far_error(panning(4)) < 0.7 * far_error(panning(4, iterate=False))


def test_neighbours_that_match_less_or_stand_alone_weigh_less():
    differences = torch.from_numpy(np.random.default_rng(0).normal(0, 0.01, (4, 16, 16)).astype(np.float32))
    differences[0] += 0.1
    for measure in (accuracy, consistency):
        weights = measure(differences, 2e-4).mean((1, 2))
        assert weights[0] < 0.05 * weights[1:].min()
