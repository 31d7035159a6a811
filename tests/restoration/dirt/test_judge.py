import copy

import torch
from torch.utils.flop_counter import FlopCounterMode

from reelwright.restoration.dirt.judge import Judge, overview
from reelwright.weights import load_weights, shipped


def test_passing_over_dead_channels_saves_work_and_changes_no_verdict():
    torch.manual_seed(0)
    differences = torch.randn(3, 4, 64, 96) * torch.tensor([0.005, 0.05, 0.3])[:, None, None, None]
    differences[:, :, 10:40, 20:60] += 0.5
    seen = overview(torch.rand(3, 1, 64, 96), differences, torch.rand(3, 4, 32, 48))
    loaded = load_weights(Judge.from_metadata, shipped("judge"), "cpu")
    with FlopCounterMode(display=False) as living:
        found = loaded.survey(seen)
    with FlopCounterMode(display=False) as whole:
        expected = copy.deepcopy(loaded).train().survey(seen)
    assert torch.allclose(found, expected, atol=1e-3)
    assert living.get_total_flops() < 0.9 * whole.get_total_flops()
