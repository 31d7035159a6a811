"""What the gauge reads from small pictures (T, 2, h, w). Each has two planes: the luma before and after."""

import torch
from torch import Tensor
from torch.nn import functional

from reelwright.motion.warp import resize, size_of
from reelwright.quality.measures.fidelity import HIGHEST_PSNR

# Flicker is measured in this many regions a side, because it is often uneven.
REGIONS_PER_SIDE = 4
# SSIM is taken over squares of this many samples a side.
SSIM_SIDE = 8


def block_means(images: Tensor, side: int) -> Tensor:
    height, width = (length // side for length in size_of(images))
    return resize(images[..., : height * side, : width * side], (height, width))


def likeness(lumas: Tensor) -> Tensor:
    """(T, 2): PSNR, and the SSIM of Wang et al., of the second picture against the first."""
    change = (lumas[:, 0] - lumas[:, 1]).square_()
    psnr = _mean(change).log10_().mul_(-10).clamp_(max=HIGHEST_PSNR)
    side = min(SSIM_SIDE, *size_of(lumas))
    before, after = block_means(lumas, side).unbind(1)
    squares, changes = block_means(lumas.square(), side).sum(1), block_means(change, side)
    brightness, shift = before.square() + after.square(), (before - after).square_()
    ssim = (1 - shift / (brightness + 0.01**2)) * (1 - (changes - shift) / (squares - brightness + 0.03**2))
    return torch.stack([psnr, _mean(ssim)], 1)


def steadiness(current: Tensor, near: Tensor, aligned: Tensor, visible: Tensor, scale: Tensor) -> Tensor:
    """(T, 10): brightness, contrast, flicker, OFE1 and roughness.

    The two neighbours (T, 2, 2, h, w) come as they are and `aligned`. Their mean has all of a fade, and `scale` (T,)
    gives the departure from it the size of random flicker.
    """
    brightness, scale = _mean(current), scale[:, None, None, None]
    contrast = _mean((current - brightness[..., None, None]).square_()).sqrt_()
    flicker = _flicker((current - aligned.mean(1)).mul_(scale), visible.prod(1))
    roughness = _mean((current - near.mean(1)).mul_(scale).square_())
    return torch.cat([brightness, contrast, flicker, _ofe1(current, aligned[:, 0], visible[:, 0]), roughness], 1)


def _mean(images: Tensor) -> Tensor:
    return images.mean((-2, -1))


def _flicker(jumps: Tensor, visible: Tensor) -> Tensor:
    """The mean size of a region's brightness jump, each region weighted by how much of it could be followed."""
    regions = _mean(functional.adaptive_avg_pool2d(torch.cat([jumps * visible, visible], 1), REGIONS_PER_SIDE).abs_())
    return regions[:, :2] / regions[:, 2:].clamp_min(1e-6)


def _ofe1(current: Tensor, previous: Tensor, visible: Tensor) -> Tensor:
    """One term of OFE1 (Fulari et al., section 4.3): the mean squared error left after alignment."""
    return _mean((current - previous).square_().mul_(visible)) / _mean(visible).clamp_min(1e-6)
