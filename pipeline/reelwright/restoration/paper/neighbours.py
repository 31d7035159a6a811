"""Neighbours aligned to a picture, and their occlusion masks: section 2.3. Pictures are (N, 1, H, W) in units."""

from typing import Literal

import torch
from torch import Tensor

from reelwright.motion.flow import FlowBackend, length, link_pairs, motion_size, steadied
from reelwright.motion.links import Link
from reelwright.motion.warp import box_blur, pixel_grid, resize, resize_flow, size_of, warp

# About how many pixels flow is estimated on. The neighbours are blended, so its errors show as blur.
FLOW_PIXELS = 60_000
# τ_r: as a share of a field's largest residual, which is section 4.2's, and in the flow's pixels.
RESIDUAL_SHARE, RESIDUAL_PIXELS = 0.05, 1.5
# In the flow's pixels. Smaller residuals are rounding, even where a field has no larger one.
LEAST_RESIDUAL = 0.05
# In units, and in the flow's pixels: two neighbours agree where they differ by less than this within this radius.
AGREEMENT, AGREEMENT_RADIUS = 0.04, 3
# In pixels: half a patch.
LOCAL_GAIN_RADIUS = 16
# In units. Where less light than this is seen around a pixel, it has the gain of the whole picture.
LEAST_LIGHT = 0.02


Threshold = Literal["relative", "pixels"]


def at_flow_size(pictures: Tensor) -> Tensor:
    return resize(pictures, motion_size(size_of(pictures), FLOW_PIXELS))


def guide_without_blotches(own: Tensor, near: Tensor, flows: Tensor) -> Tensor:
    """A guide for flow, from a picture and its two nearest neighbours `at_flow_size`, and the flows to those.

    Section 2.3 counts on RAFT's flow to be smooth over a blotch. A flow of small patches is not, unless it sees none.
    """
    near = warp(near, resize_flow(flows, size_of(own)))
    first, second = (near / local_gain(own, near, torch.ones_like(near)).clamp(min=LEAST_LIGHT)).split(1)
    median = own.clamp(first.minimum(second), first.maximum(second))
    return steadied(median.where(box_blur((first - second).abs(), AGREEMENT_RADIUS) < AGREEMENT, own))


def occlusion_mask(there: Tensor, back: Tensor, threshold: Threshold) -> Tensor:
    """Equation 11: 1 where the flow there and back cancels. The flow over a blotch is smooth, so a blotch has 1."""
    height, width = size_of(there)
    x, y = (there + pixel_grid((height, width), there.device)).split(1, -3)
    inside = (x > -0.5) & (x < width - 0.5) & (y > -0.5) & (y < height - 0.5)
    residual = length(there + warp(back, there))
    relative = (RESIDUAL_SHARE * residual.amax((-2, -1), keepdim=True)).clamp(min=LEAST_RESIDUAL)
    return (inside & (residual < (relative if threshold == "relative" else RESIDUAL_PIXELS))).float()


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


def neighbours(backend: FlowBackend, pictures: Tensor, guides: Tensor, threshold: Threshold) -> Tensor:
    """The x of equation 13 for each picture after the first, which is the one to restore.

    A masked pixel shows the first at the neighbour's brightness, so its Δ is 0. Were it only left out, as in
    equation 12, a full basis would leave its gain near 0, and equation 9 divides by that.
    """
    own, others = pictures.tensor_split([1])
    there, back = link_pairs(backend, guides[:1].expand_as(guides[1:]), guides[1:])
    others, masks = aligned(others, Link.of(there.flow, occlusion_mask(there.flow, back.flow, threshold)))
    return torch.where(masks > 0, others, own * local_gain(own, others, masks))
