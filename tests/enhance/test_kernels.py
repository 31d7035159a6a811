import numpy as np
import pytest
import torch
from tests.twins import compare_twins, twins_of_enhancement
from torch import nn

from reelwright.enhance.filters import _grid_sample, sample
from reelwright.enhance.stages import UpscaleByFour
from reelwright.enhance.television import Deinterlace, UpscaleByTwo
from reelwright.enhance.winograd import convolve
from reelwright.training.enhance import damage
from tests.enhance.pictures import lumas, scene


def test_every_compiled_twin_gives_what_its_torch_function_gives(monkeypatch):
    compared = compare_twins(monkeypatch)
    lumas([Deinterlace(), UpscaleByTwo()], damage.interlace(scene(7, 38, 50), 2), field_order="top_first")
    lumas([UpscaleByFour()], scene(3, 37, 45))
    assert compared >= twins_of_enhancement()


@pytest.mark.parametrize("seed", range(20))
@torch.no_grad()
def test_the_fast_convolution_is_the_plain_one_at_any_size(seed):
    torch.manual_seed(seed)
    rng = np.random.default_rng(seed)
    channels = int(rng.choice([4, 8, 24, 32]))
    layer = nn.Conv2d(channels, channels, 3, padding=1)
    features, onto = torch.randn(2, 1, channels, *rng.choice([1, 2, 3, 4, 5, 31, 32, 33, 70], 2))
    assert torch.allclose(convolve(layer, features, rectified=True), layer(features).relu(), atol=1e-4)
    assert torch.allclose(convolve(layer, features, onto=onto), layer(features) + onto, atol=1e-4)


@pytest.mark.parametrize("size", [(1, 1), (2, 9), (23, 17)])
@pytest.mark.parametrize("distance", [0.5, 4, 1e6])
@pytest.mark.parametrize(("mode", "batch"), [("bicubic", ()), ("bilinear", (1,))])
def test_sampling_far_outside_a_picture_repeats_its_edge(size, distance, mode, batch):
    torch.manual_seed(0)
    image, flow = torch.rand(*batch, 3, *size), distance * torch.randn(*batch, 2, *size)
    assert torch.allclose(sample(image, flow, mode), _grid_sample(image, flow, mode), atol=1e-4)
