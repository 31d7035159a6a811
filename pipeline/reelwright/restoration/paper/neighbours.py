"""Neighbours aligned to a picture, and their occlusion masks: section 2.3. Pictures are (N, 1, H, W) in units."""

import torch
from torch import Tensor

from reelwright.motion.flow import FlowBackend, flow_guide, length, link_pairs
from reelwright.motion.links import Link
from reelwright.motion.warp import box_blur, pixel_grid, resize, resize_flow, size_of, warp

# About how many pixels flow is estimated on. The neighbours are blended, so its errors show as blur.
FLOW_PIXELS = 60_000
# τ_r, in the flow's pixels.
LARGEST_RESIDUAL = 1.5
# In pixels: half a patch.
LOCAL_GAIN_RADIUS = 16
# In units. Where less light than this is seen around a pixel, it has the gain of the whole picture.
LEAST_LIGHT = 0.02


def occlusion_mask(there: Tensor, back: Tensor) -> Tensor:
    """Equation 11: 1 where the flow there and back cancels. The flow over a blotch is smooth, so a blotch has 1."""
    height, width = size_of(there)
    x, y = (there + pixel_grid((height, width), there.device)).split(1, -3)
    inside = (x > -0.5) & (x < width - 0.5) & (y > -0.5) & (y < height - 0.5)
    return (inside & (length(there + warp(back, there)) < LARGEST_RESIDUAL)).float()


def aligned(other: Tensor, link: Link) -> tuple[Tensor, Tensor]:
    """Ĩ_j^corr and the binary mask M_kj."""
    size = size_of(other)
    return warp(other, resize_flow(link.flow, size)), (resize(link.visible, size) > 0.5).float()


def local_gain(own: Tensor, other: Tensor, mask: Tensor) -> Tensor:
    """How much brighter `other` is around each pixel, going by the pixels of `mask`."""
    seen = torch.stack([own * mask, other * mask])
    totals = seen.sum((-2, -1), keepdim=True) + LEAST_LIGHT
    before, after = box_blur(seen, LOCAL_GAIN_RADIUS)
    return (after + LEAST_LIGHT * totals[1] / totals[0]) / (before + LEAST_LIGHT)


def neighbours(backend: FlowBackend, own: Tensor, others: Tensor) -> Tensor:
    """The x of equation 13. A masked pixel shows `own` at the neighbour's brightness, so its Δ is 0.

    Were it only left out, as in equation 12, a full basis would leave its gain near 0, and equation 9 divides by that.
    """
    guide, guides = (flow_guide(pictures[:, 0], FLOW_PIXELS) for pictures in (own, others))
    there, back = link_pairs(backend, guide.expand_as(guides), guides)
    others, masks = aligned(others, Link(there.flow, occlusion_mask(there.flow, back.flow)))
    return torch.where(masks > 0, others, own * local_gain(own, others, masks))
