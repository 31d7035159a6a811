import os
import subprocess
import sys

import pytest
import torch

from reelwright.kernels import as_on_a_gpu
from reelwright.motion import warp
from reelwright.motion.patch_flow import misfits
from reelwright.restoration.dirt.tiles import Tiles, where_set


def assert_both_forms_agree(operation):
    on_host = operation()
    with as_on_a_gpu():
        assert torch.allclose(operation(), on_host, atol=1e-4)


@pytest.mark.parametrize("size", [(14, 20), (28, 40), (16, 24), (7, 31), (1, 1), (2, 9)])
@pytest.mark.parametrize(
    "operation",
    [
        lambda image: warp.resize(image, (7, 10)),
        lambda image: warp.resize(image, (40, 51)),
        lambda image: warp.resize((255 * image).byte(), (5, 8)) / 255,
        lambda image: warp.box_blur(image, 1),
        lambda image: warp.box_blur(image, 3),
        lambda image: warp.dilate(image, 2),
        lambda image: warp.ranked(image, 0.5),
        lambda image: warp.ranked(image, 1),
        lambda image: warp.padded(image, 28, 44),
        lambda image: warp.warp(image, 9 * image - 4),
        lambda image: warp.fill_in(image, (image[:, :1] > 0.7).float()),
    ],
)
def test_each_filter_agrees_with_its_torch_form_at_any_size(operation, size):
    image = torch.rand(3, 2, *size, generator=torch.Generator().manual_seed(0))
    assert_both_forms_agree(lambda: operation(image))


def test_a_moved_half_agrees_with_its_torch_form():
    torch.manual_seed(0)
    image, corners = torch.rand(3, 4, 2, 14, 20), 9 * torch.randn(3, 4, 2, 1, 1)
    assert_both_forms_agree(lambda: warp.halved_from(image, corners))


def test_the_patches_misfits_agree_with_their_torch_form():
    torch.manual_seed(0)
    arguments = torch.rand(2, 3, 28, 33), 5, torch.rand(2, 29, 31), 20 * torch.rand(2, 4, 2, 5, 6), 0.4
    assert_both_forms_agree(lambda: misfits(*arguments))


def test_cells_under_tiles_agree_with_their_torch_form():
    torch.manual_seed(0)
    (tiles,), cells = Tiles.of(torch.rand(2, 5, 6) > 0.5), torch.rand(2, 3, 10, 12)
    assert_both_forms_agree(lambda: tiles.under(cells))


def test_work_on_the_set_pixels_agrees_with_work_on_all():
    torch.manual_seed(0)
    values, mask = torch.rand(3, 2, 16, 8, 8), torch.rand(3, 16, 8, 8) < torch.tensor([0.1, 0, 1])[:, None, None, None]
    assert_both_forms_agree(lambda: where_set(mask, lambda own: own.flip(1) + 1, values) * mask[:, None])


@pytest.mark.soak
def test_no_compiled_loop_reaches_outside_an_array(tmp_path):
    checked = os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-m", "pytest", "-q", "tests/motion"], env=checked, check=True)
