"""Overlapping patches of a picture, and the picture that they average to (section 4.2)."""

import torch
from torch import Tensor
from torch.nn import functional

from reelwright.motion.warp import Size, size_of
from reelwright.restoration.paper.solver import PATCH

STRIDE = 16


def _covered(size: Size) -> Size:
    height, width = (max(PATCH, -(-side // STRIDE) * STRIDE) for side in size)
    return height, width


def cut_patches(images: Tensor) -> Tensor:
    """(N, H, W) -> (N, patches, n), with the edges repeated to fill the last ones."""
    (height, width), (rows, columns) = size_of(images), _covered(size_of(images))
    padded = functional.pad(images[:, None], (0, columns - width, 0, rows - height), mode="replicate")
    return functional.unfold(padded, PATCH, stride=STRIDE).transpose(1, 2)


def merge_patches(patches: Tensor, size: Size) -> Tensor:
    """(patches, n) -> (H, W)."""
    columns = torch.stack([patches.T, torch.ones_like(patches.T)])
    total, count = functional.fold(columns, _covered(size), PATCH, stride=STRIDE)[:, 0, : size[0], : size[1]]
    return total / count
