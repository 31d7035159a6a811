import pytest
import torch

from reelwright.training.muon import Muon


@pytest.mark.parametrize("shape", [(8, 4, 3, 3), (12, 4, 1, 1)])
def test_kernels_move_as_torchs_own_muon_moves_matrices(shape):
    random = torch.Generator().manual_seed(0)
    start = torch.randn(shape, generator=random)
    kernel, matrix = start.clone(memory_format=torch.channels_last), start.flatten(1).clone()
    own = Muon([kernel], weight_decay=0.1)
    own.param_groups[0]["lr"] = 0.1
    reference = torch.optim.Muon([matrix], lr=0.1, weight_decay=0.1, adjust_lr_fn="match_rms_adamw")
    for _ in range(4):
        kernel.grad = torch.randn(shape, generator=random).contiguous(memory_format=torch.channels_last)
        matrix.grad = kernel.grad.flatten(1).clone()
        own.step()
        reference.step()
    assert (kernel.flatten(1) - matrix).norm() < 0.05 * (matrix - start.flatten(1)).norm()
