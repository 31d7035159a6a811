import json

import numpy as np
import pytest
import torch
from safetensors import safe_open

from reelwright.enhance.layers import Shape
from reelwright.enhance.recurrent import OFFSETS, PICTURE_CLUES, RecurrentNet
from reelwright.enhance.television import RUN_IN, WINDOW, Deinterlace, UpscaleByTwo
from reelwright.training.enhance import damage
from reelwright.training.enhance.recipe import load_recipe
from reelwright.weights import shipped
from tests.enhance.pictures import GREY, as_planes, lumas, psnr, run, scene
from tests.stages_on_clips import as_a_gpu_restores

TAGS = ["progressive", "top_first", "bottom_first"]


@pytest.mark.parametrize("tag", TAGS)
@pytest.mark.parametrize("way", [1, -1], ids=["top first", "bottom first"])
def test_the_first_field_is_found_whatever_the_tag_and_is_kept_exactly(tag, way):
    truth = scene(9)
    woven = damage.quantise(damage.interlace(truth, 2))
    result = lumas([Deinterlace()], woven[:, ::way], field_order=tag)[:, ::way]
    assert np.allclose(result[:, ::2], woven[:, ::2], atol=1e-6)
    assert psnr(result, truth[:-1:2]) > psnr(woven, truth[:-1:2]) + 4


@pytest.mark.parametrize("tag", TAGS)
def test_progressive_pictures_pass_untouched_whatever_the_tag(tag):
    clip = as_planes(scene())
    assert np.array_equal(run([Deinterlace()], clip, field_order=tag), clip)


def test_a_gpu_passes_progressive_pictures_untouched_too():
    clip = as_planes(scene(3))
    assert np.array_equal(as_a_gpu_restores([Deinterlace()], clip, GREY), clip)


def test_a_still_interlaced_shot_keeps_its_full_height_detail():
    still = np.repeat(scene()[:1], 3, 0)
    assert psnr(lumas([Deinterlace()], still, field_order="top_first"), still) > 42


def test_upscaling_treats_both_field_orders_alike():
    woven, stages = damage.interlace(scene(7, 32, 48), 2), [Deinterlace(), UpscaleByTwo()]
    assert np.array_equal(lumas(stages, woven[:, ::-1])[:, ::-1], lumas(stages, woven))


@pytest.mark.parametrize("way", [1, -1], ids=["top first", "bottom first"])
def test_fields_are_still_found_once_compression_has_worn_their_teeth_down(way):
    woven = damage.interlace(scene(19, 96, 128, pace=0.5), 2)
    worn = woven + 0.7 * (damage.soften_lines(woven) - woven)
    changed = np.abs(lumas([Deinterlace()], worn[:, ::way])[:, ::way] - worn) > 1 / 255
    assert changed[:, 1::2].any((1, 2)).all() and not changed[:, ::2].any()


def test_the_recurrence_runs_no_longer_than_it_did_in_training():
    with safe_open(shipped("upscale2"), "pt") as file:
        assert json.loads(file.metadata()["recipe"])["frames"] >= WINDOW + 2 * RUN_IN
    assert load_recipe("upscale2")[1].frames >= WINDOW + 2 * RUN_IN


@torch.no_grad()
def test_the_recurrence_does_not_run_away_whatever_its_weights():
    torch.manual_seed(0)
    network = RecurrentNet(Shape(channels=8))
    for parameter in network.parameters():
        parameter.normal_(0, 0.5)
    clues = torch.randn(1, 14, PICTURE_CLUES + 2 * len(OFFSETS), 16, 16)
    assert network(clues).std() < 3 * network(clues[:, :1]).std()
