import numpy as np
import pytest
import torch

from reelwright.motion.dis import DisFlow
from reelwright.motion.flow import flow_guide
from reelwright.motion.patch_flow import PatchFlow
from reelwright.synthetic.damage import damage_shot
from tests.transport import filmed


@pytest.fixture
def backend():
    return PatchFlow()


def guides(x, y):
    frames = filmed(1, (96, 128), np.array([[0, 0, 0, 1], [x, y, 0, 1]]), movers=False)
    return [flow_guide(torch.from_numpy(frame))[None] for frame in damage_shot(frames, 0).frames]


@pytest.mark.parametrize("shift", [(0.3, -0.6), (4.5, 2.2), (-13.0, 6.0)])
def test_a_shift_is_found_through_flicker_and_dirt_about_as_well_as_by_dis(backend, shift):
    pair = guides(*shift)
    own, dis = (
        (each(*pair)[0, :, 16:-16, 16:-16] - torch.tensor(shift)[:, None, None]).norm(dim=0).median()
        for each in (backend, DisFlow())
    )
    assert own < min(0.2, dis + 0.05)


def test_a_thing_keeps_its_own_motion_against_the_ground(backend):
    first, second = guides(-2.0, 0.0)
    first[..., 30:66, 40:80] = second[..., 33:69, 45:85] = first[..., :36, :40].flip(2)
    flow = backend(first, second)[0]
    assert flow[:, 38:58, 48:72].flatten(1).median(dim=1).values.tolist() == pytest.approx([5, 3], abs=0.1)
    assert flow[:, 75:90].flatten(1).median(dim=1).values.tolist() == pytest.approx([-2, 0], abs=0.1)


def test_pairs_in_a_batch_do_not_affect_each_other(backend):
    first, second = guides(1.5, 0.5)
    both = backend(torch.cat([first, second]), torch.cat([second, first]))
    assert (both[:1] - backend(first, second)).abs().median() < 1e-4


@pytest.mark.parametrize("size", [(1, 1), (3, 50), (37, 45)])
def test_blank_pictures_of_any_size_do_not_move(backend, size):
    blank = torch.zeros(2, 1, *size)
    assert torch.equal(backend(blank, blank), torch.zeros(2, 2, *size))


def test_it_runs_on_a_device_whose_values_cannot_be_read(backend):
    unreadable = torch.empty(4, 1, 26, 30, device="meta")
    flow = backend(unreadable, unreadable)
    assert (flow.device.type, flow.shape) == ("meta", (4, 2, 26, 30))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_cuda_agrees_with_the_cpu(backend):
    first, second = guides(4.5, 2.2)
    assert (backend(first.cuda(), second.cuda()).cpu() - backend(first, second)).abs().median() < 1e-3
