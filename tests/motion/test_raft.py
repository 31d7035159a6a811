import pytest
import torch
from safetensors.torch import save_file

from reelwright.errors import UsageError
from reelwright.motion import raft
from reelwright.motion.raft import Raft, RaftFlow, convex_upsample, look_up, match_pyramid

# As torchvision publishes them: the number of parameters, and some of the tensors.
LAYOUTS = {
    False: (
        5_257_536,
        {
            "feature_encoder.layer2.0.downsample.0.weight": (96, 64, 1, 1),
            "context_encoder.layer3.1.convnormrelu2.1.running_var": (128,),
            "update_block.recurrent_block.convgru2.convq.weight": (128, 384, 5, 1),
            "mask_predictor.convrelu.0.bias": (256,),
        },
    ),
    True: (
        990_162,
        {
            "context_encoder.layer1.0.convnormrelu3.0.weight": (32, 8, 1, 1),
            "update_block.motion_encoder.convcorr1.0.weight": (96, 196, 1, 1),
            "update_block.flow_head.conv2.bias": (2,),
        },
    ),
}


@pytest.mark.parametrize("small", [False, True])
def test_a_file_in_torchvisions_layout_is_loaded_and_run(small, tmp_path, monkeypatch):
    monkeypatch.setattr(raft, "UPDATES", 2)
    torch.manual_seed(0)
    model = Raft(small).eval().requires_grad_(False)
    tensors, (parameters, shapes) = model.state_dict(), LAYOUTS[small]
    assert sum(parameter.numel() for parameter in model.parameters()) == parameters
    assert {name: tensors[name].shape for name in shapes} == shapes
    save_file(tensors, tmp_path / "raft.safetensors")
    backend, (first, second) = RaftFlow(tmp_path / "raft.safetensors"), torch.rand(2, 1, 1, 128, 128)
    assert torch.equal(backend(first, second), model(first.expand(-1, 3, -1, -1), second.expand(-1, 3, -1, -1)))
    assert backend(first[..., :21, :50], second[..., :21, :50]).shape == (1, 2, 21, 50)


def test_missing_and_foreign_weights_are_refused_by_name(tmp_path):
    save_file({"weight": torch.zeros(1)}, tmp_path / "other.safetensors")
    for name, cause in (("absent", "cannot read"), ("other", "another model")):
        with pytest.raises(UsageError, match=f"{name}.safetensors: .*{cause}"):
            RaftFlow(tmp_path / f"{name}.safetensors")(torch.zeros(1, 1, 8, 8), torch.zeros(1, 1, 8, 8))


def test_matches_are_looked_up_by_x_and_then_by_y():
    features = torch.eye(256).view(1, 256, 16, 16)
    pyramid = match_pyramid(features, features.roll((1, 2), dims=(2, 3)))
    around = look_up(pyramid, torch.zeros(1, 2, 16, 16), radius=3)[0, :49, 8, 8]
    assert divmod(int(around.argmax()), 7) == (3 + 2, 3 + 1)


def test_upsampling_takes_each_fine_vector_from_the_coarse_one_that_scores_best():
    flow, scores = torch.rand(1, 2, 3, 3), torch.zeros(1, 9, 8, 8, 3, 3)
    scores[:, 4, :, :4] = scores[:, 5, :, 4:] = 100
    fine = convex_upsample(flow, scores.flatten(1, 3))
    assert torch.allclose(fine[0, :, 9, [11, 12]], 8 * flow[0, :, 1, [1, 2]])
