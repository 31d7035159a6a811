import pytest
import torch

from reelwright.enhance.noise import noise_level


@pytest.mark.parametrize("level", [0.01, 0.08])
def test_noise_is_told_from_still_texture_and_from_a_matte(level):
    random = torch.Generator().manual_seed(0)
    texture = torch.rand(96, 96, generator=random)
    first, second = texture + level * torch.randn(2, 96, 96, generator=random)
    first[:40] = second[:40] = 0
    assert float(noise_level(first, [(second, torch.zeros(2, 96, 96))])) == pytest.approx(level, rel=0.08)


def test_a_lone_picture_is_measured_by_itself():
    plane = torch.linspace(0, 1, 96) + 0.05 * torch.randn(96, 96, generator=torch.Generator().manual_seed(0))
    assert float(noise_level(plane, [])) == pytest.approx(0.05, rel=0.1)
