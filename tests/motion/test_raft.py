import sys
from importlib.metadata import version
from importlib.util import find_spec

import pytest
import torch
from safetensors.torch import save_file

from reelwright.errors import UsageError
from reelwright.motion.raft import RaftFlow


@pytest.fixture(scope="session")
def models():
    """The real torchvision. PyPI's compiled operators do not load beside a CPU build of torch, and RAFT uses none."""
    if not find_spec("torchvision"):
        pytest.skip("torchvision is not installed")
    if "+cpu" in version("torch") and "+cpu" not in version("torchvision"):
        for name in ("nms", "qnms"):
            torch.library.define(f"torchvision::{name}", "(Tensor dets, Tensor scores, float iou_threshold) -> Tensor")
    from torchvision.models import optical_flow

    return optical_flow


@pytest.mark.parametrize("name", ["raft_large", "raft_small"])
@torch.no_grad()
def test_torchvision_s_weights_give_its_flow_at_any_size(name, models, tmp_path):
    torch.manual_seed(0)
    model = getattr(models, name)().eval()
    save_file(model.state_dict(), tmp_path / "raft.safetensors")
    backend, (first, second) = RaftFlow(tmp_path / "raft.safetensors"), torch.rand(2, 1, 1, 128, 128)
    assert torch.equal(backend(first, second), model(first.expand(-1, 3, -1, -1), second.expand(-1, 3, -1, -1))[-1])
    assert backend(first[..., :21, :50], second[..., :21, :50]).shape == (1, 2, 21, 50)


def test_missing_and_foreign_weights_are_refused_by_name(models, tmp_path):
    save_file({"weight": torch.zeros(1)}, tmp_path / "other.safetensors")
    for name, cause in (("absent", "cannot read"), ("other", "another model")):
        with pytest.raises(UsageError, match=f"{name}.safetensors: .*{cause}"):
            RaftFlow(tmp_path / f"{name}.safetensors")(*torch.zeros(2, 1, 1, 8, 8))


def test_a_missing_torchvision_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "torchvision.models", None)
    save_file({"weight": torch.zeros(1)}, tmp_path / "raft.safetensors")
    with pytest.raises(UsageError, match="needs torchvision"):
        RaftFlow(tmp_path / "raft.safetensors")(*torch.zeros(2, 1, 1, 8, 8))
