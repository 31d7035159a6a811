import numpy as np
import pytest
import torch

from reelwright.motion.flow import flow_guide, link_pairs
from reelwright.motion.links import Link, compose
from reelwright.motion.patch_flow import PatchFlow
from reelwright.synthetic.textures import texture


def shifted_pair(x, y):
    picture = torch.from_numpy(texture(3, False))
    return picture[40:160, 40:200].clone(), picture[40 - y : 160 - y, 40 - x : 200 - x].clone()


def link_pair(backend, first, second, mended):
    return [Link(link.packed[0]) for link in link_pairs(backend, first[None], second[None], mended)]


def links(first, second):
    return link_pair(PatchFlow(), flow_guide(first), flow_guide(second), mended=True)


def test_flow_is_found_both_ways_through_strong_uneven_flicker():
    first, second = shifted_pair(5, -3)
    forward, backward = links(first, second**1.3 * torch.linspace(0.5, 0.9, 160))
    assert np.allclose(forward.flow.flatten(1).median(1).values, [5, -3], atol=0.15)
    assert np.allclose(backward.flow.flatten(1).median(1).values, [-5, 3], atol=0.15)


def test_what_leaves_the_frame_is_not_visible():
    forward, _ = links(*shifted_pair(8, 0))
    assert forward.visible[0, :, -6:].mean() < 0.1
    assert forward.visible[0, :, :-12].mean() > 0.8


def test_flow_under_a_blotch_is_that_of_its_surroundings():
    first, second = shifted_pair(4, 2)
    first[50:70, 70:90] = 0
    error = links(first, second)[0].flow[:, 50:70, 70:90] - torch.tensor([4, 2])[:, None, None]
    assert error.abs().mean() < 0.5


@pytest.mark.parametrize(("mended", "expected"), [(True, 0), (False, 4)])
def test_flow_that_the_way_back_contradicts_is_replaced_only_on_request(mended, expected):
    flows, blank = torch.zeros(2, 2, 32, 32), torch.zeros(1, 32, 32)
    flows[0, 0, 12:20, 12:20] = 4
    forward, _ = link_pair(lambda *_: flows, blank, blank, mended)
    assert forward.flow[0, 16, 16] == pytest.approx(expected, abs=0.01)
    assert forward.visible[0, 16, 16] == 0


def test_a_plain_sky_moves_with_the_ground_and_not_with_its_grain():
    first, second = shifted_pair(2, 0)
    for picture, grain in zip((first, second), np.random.default_rng(0).normal(0, 0.004, (2, 15, 40)), strict=True):
        picture[:50] = torch.from_numpy(0.8 + np.kron(grain, np.ones((4, 4)))[:50])
    forward, _ = links(first, second)
    assert (forward.flow[:, :40] - torch.tensor([2, 0])[:, None, None]).abs().mean() < 0.3
    assert forward.visible[0, :40, :-4].mean() > 0.95


def test_still_ground_stays_still_while_something_larger_passes_fast():
    ground, lorry = (torch.from_numpy(texture(seed, False)) for seed in (3, 5))
    first, second = (ground[:128, :170].clone() for _ in range(2))
    first[:, 24:], second[:, 24:] = lorry[:128, 24:170], lorry[:128, 44:190]
    forward, _ = links(first, second)
    assert forward.flow[:, :, :16].abs().mean() < 0.3
    assert forward.flow[0, :, 70:].median() == pytest.approx(-20, abs=0.3)


def test_links_compose():
    step = Link.of(torch.tensor([2.0, 1.0])[:, None, None].expand(2, 8, 8).contiguous(), torch.full((1, 8, 8), 0.5))
    both = compose(step, step)
    assert torch.allclose(both.flow, 2 * step.flow)
    assert torch.allclose(both.visible, torch.tensor(0.25))
