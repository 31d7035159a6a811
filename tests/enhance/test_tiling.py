import pytest
import torch

from reelwright.enhance.layers import Shape
from reelwright.enhance.networks import build_network, clue_count
from reelwright.enhance.tiling import run_tiled


@pytest.mark.parametrize(
    ("task", "shape"),
    [
        ("denoise", Shape(channels=4, levels=((1, 1), (1, 1), (1, 0)))),
        ("upscale4", Shape(channels=4, levels=((2, 0),), fold=1)),
        ("deblur", Shape(channels=4, levels=((1, 0),), fold=1, feature_blocks=1)),
    ],
)
@torch.no_grad()
def test_tiles_give_what_the_whole_frame_gives(task, shape):
    torch.manual_seed(0)
    network = build_network(task, shape)
    for parameter in network.parameters():
        parameter.normal_(0, 0.15)
    clues = torch.randn(1, clue_count(task, shape.reach), 141, 155)
    whole = run_tiled(network, clues, network.margin, network.stride, network.scale, 200)
    assert whole.shape[-2:] == (141 * network.scale, 155 * network.scale)
    assert torch.allclose(
        run_tiled(network, clues, network.margin, network.stride, network.scale, 64), whole, atol=1e-4
    )
    assert not torch.allclose(run_tiled(network, clues, 0, network.stride, network.scale, 64), whole, atol=1e-4)
