import colorsys

import numpy as np
import pytest
import torch

from reelwright.errors import UsageError
from reelwright.pixels import PixelFormat
from reelwright.restoration.paper import Paper, PaperSettings
from reelwright.restoration.paper.neighbours import occlusion_mask
from reelwright.restoration.paper.patches import cut_patches, merge_patches
from reelwright.restoration.paper.solver import SPARSITY, PatchSolver, Solution, cosine_basis, mismatch
from reelwright.restoration.paper.stage import restored
from reelwright.weights import load_weights, shipped
from tests.device_work import count_device_work
from tests.restoration.papers.shots import FLOAT_GREY, after_motion, exposures, restore, restore_planes, rms, scene
from tests.stages_on_clips import as_a_gpu_restores, assert_the_plan_changes_no_bit

CENTRE = range(5, 6)
FISTA = PaperSettings(solver="fista", iterations=60, window=2)


def test_the_full_basis_is_orthonormal():
    assert torch.allclose(cosine_basis().T @ cosine_basis(), torch.eye(1024), atol=1e-5)


@pytest.mark.parametrize("size", [(5, 70), (32, 32), (49, 33)])
def test_patches_merge_back_to_the_picture(size):
    picture = torch.rand(1, *size)
    assert torch.allclose(merge_patches(cut_patches(picture)[0], size), picture[0])


def test_fista_reaches_the_minimum_that_parts_gain_from_dirt():
    own = cut_patches(torch.from_numpy(scene(11)[:1, :32, :32]))[0]
    other = 1.2 * own
    other[:, 500:520] += 0.5
    solution = PatchSolver(400).requires_grad_(False)(own, other)
    assert torch.allclose(solution.gain, torch.tensor(1.2), atol=0.03)
    assert torch.equal(solution.dirt[0].nonzero()[:, 0], torch.arange(500, 520))
    assert float(mismatch(solution, own, other).abs().max()) == pytest.approx(SPARSITY, rel=0.05)


def test_equation_10_uses_the_median_dirt_and_the_mean_gain():
    gain, own_dirt = torch.tensor([[1.0, 0.8, 1.5, 1.1], [0.0, 0.3, 0.4, 9.0]])
    assert float(restored(torch.tensor(0.1), Solution(gain, gain * own_dirt))) == pytest.approx((0.1 + 0.35) * 1.1)


def test_the_mask_is_0_where_flow_does_not_come_back_or_leaves_the_frame():
    there = torch.stack([torch.full((3, 10), 2.0), torch.zeros(3, 10)])
    back = -there
    back[0, :, 5] = 3
    assert occlusion_mask(there, back, "pixels")[0, 1].tolist() == [1, 1, 1, 0, 1, 1, 1, 1, 0, 0]


def test_the_paper_s_threshold_is_a_twentieth_of_each_field_s_largest_residual():
    back = torch.zeros(3, 2, 1, 4)
    back[:, 0, 0] = torch.tensor([[0, 0.19, 0.21, 4], [0, 1.9, 2.1, 40], [0, 0, 0, 0]])
    masks = occlusion_mask(torch.zeros_like(back), back, "relative")
    assert masks[:, 0, 0].tolist() == [[1, 1, 0, 0], [1, 1, 0, 0], [1, 1, 1, 1]]


def test_fifty_layers_find_the_gain_of_a_patch_s_dark_half_too():
    own = torch.tensor([0.05, 0.9]).repeat_interleave(512)[None]
    solution = load_weights(PatchSolver.unrolled, shipped("paper"), "cpu")(own, 0.8 * own)
    assert torch.allclose(solution.gain, torch.tensor(0.8), atol=0.03)


def test_blotches_larger_than_the_flow_s_patches_go_from_a_moving_picture():
    truth = scene(11, 96, pace=1.5)
    damaged = truth.copy()
    damaged[5, 12:26, 25:39], damaged[5, 14:28, 55:69] = 0.02, 0.98
    error = restore(Paper(PaperSettings(solver="fista")), damaged, CENTRE)[0] - truth[5]
    assert np.mean(np.abs(error[damaged[5] != truth[5]]) > 0.1) < 0.05
    assert np.mean(np.abs(error[damaged[5] == truth[5]]) > 0.08) < 0.001


@pytest.mark.parametrize("settings", [PaperSettings(), PaperSettings(solver="fista")], ids=["lfista", "fista"])
def test_flicker_and_blotches_go_and_the_blotches_are_in_the_repair_mask(settings):
    truth = scene(11, pace=0.05)[:, :32, :48]
    damaged = truth * exposures(11)
    damaged[5] = 1.15 * truth[5]
    damaged[5, 6:11, 8:13], damaged[5, 20:25, 30:35] = 0.02, 0.98
    (picture,) = restore_planes(Paper(settings), [(frame,) for frame in damaged], FLOAT_GREY, CENTRE)
    error = picture.planes[0] - truth[5]
    assert rms(error) < 0.025 and rms(error[6:11, 8:13]) < 0.06 and rms(error[20:25, 30:35]) < 0.06
    assert picture.repaired[6:11, 8:13].all() and picture.repaired[20:25, 30:35].all()
    assert picture.repaired.sum() < 100


def test_only_the_value_of_hsv_changes():
    damaged = scene(11, colour=True) * exposures(11)[..., None]
    hsv = np.vectorize(colorsys.rgb_to_hsv)
    before, after = (hsv(*frame.T) for frame in (damaged[2], restore(Paper(FISTA), damaged, range(2, 3))[0]))
    assert np.allclose(before[:2], after[:2], atol=1e-3)
    assert rms(before[2] - after[2]) > 0.01


def test_sharp_adds_fine_detail():
    plain, sharp = (restore(Paper(FISTA.model_copy(update={"sharp": on})), scene(11), CENTRE) for on in (False, True))
    assert rms(np.diff(sharp)) > 1.1 * rms(np.diff(plain))


def test_no_bit_depends_on_the_plan():
    assert_the_plan_changes_no_bit(after_motion(Paper(FISTA)), scene(7) * exposures(7), FLOAT_GREY)


def test_a_gpu_gives_the_same_pictures_and_is_never_waited_for():
    stages, frames = after_motion(Paper(FISTA)), scene(3) * exposures(3)
    assert rms(as_a_gpu_restores(stages, frames, FLOAT_GREY) - restore(Paper(FISTA), frames)) < 0.001
    assert count_device_work(stages, [(frame,) for frame in frames], FLOAT_GREY).waits == 0


@pytest.mark.parametrize("count", [1, 2, 3])
def test_short_black_shots_stay_black(count):
    pictures = restore_planes(Paper(FISTA), [(np.zeros((5, 7), np.uint8),)] * count, PixelFormat("grey"))
    assert [int(picture.planes[0].max()) for picture in pictures] == [0] * count


def test_another_model_s_weights_are_refused():
    with pytest.raises(UsageError, match="another model"):
        restore(Paper(PaperSettings(weights=shipped("niqe"))), scene(11), CENTRE)
