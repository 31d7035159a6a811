"""Flow in both directions between pictures, proof against flicker and dirt, with the occlusion mask."""

import math
from typing import Protocol

import torch
from torch import Tensor

from reelwright.motion.links import Link
from reelwright.motion.warp import Size, box_blur, dilate, fill_in, pair, pixel_grid, resize, size_of, warp

# Motion is estimated on about this many pixels: a quarter of SD each way. Above SD it grows with the frame's side.
MOTION_PIXELS = 26_000
SD_PIXELS = 720 * 576
# In units. Keeps the logarithm from turning the noise of deep shadows into texture.
SHADOW_FLOOR = 0.08
# In reduced pixels. Flicker is smooth at this scale, so the local mean takes it out.
LOCAL_MEAN_RADIUS = 3
# Log contrast at which the guide saturates, so that one black speck cannot outweigh the texture around it.
GUIDE_CONTRAST = 0.16
# In reduced pixels: forward and backward flow may disagree by this much, plus a share of the motion.
ROUND_TRIP_ERROR, ROUND_TRIP_SHARE = 0.7, 0.1
# Differences between aligned guides that count as a full match and as none.
MATCHED, UNMATCHED = 0.17, 0.35


class FlowBackend(Protocol):
    def __call__(self, first: Tensor, second: Tensor) -> Tensor:
        """The flow (N, 2, h, w), x and y in pixels, from the guides `first` to `second`, both (N, 1, h, w)."""


def motion_size(size: Size, pixels: int = MOTION_PIXELS) -> Size:
    area = size[0] * size[1]
    factor = max(1, round(math.sqrt(area / pixels / math.sqrt(max(1, area / SD_PIXELS)))))
    return max(1, round(size[0] / factor)), max(1, round(size[1] / factor))


def flow_guide(luma: Tensor, pixels: int = MOTION_PIXELS) -> Tensor:
    """(..., 1, h, w): the `steadied` form of luma planes (..., H, W) at the motion size."""
    return steadied(resize(luma.unsqueeze(-3), motion_size(size_of(luma), pixels)))


def steadied(small: Tensor) -> Tensor:
    """In -1..1: a luma plane with its flicker divided out."""
    logarithm = (small.clamp(min=0) + SHADOW_FLOOR).log_()
    return (logarithm - box_blur(logarithm, LOCAL_MEAN_RADIUS)).div_(GUIDE_CONTRAST).tanh_()


def link_pairs(backend: FlowBackend, first: Tensor, second: Tensor, mended: bool = False) -> tuple[Link, Link]:
    """The links from the guides `first` (N, 1, h, w) to `second`, and back.

    If `mended`, flow that the way back contradicts is replaced too.
    """
    own, other = torch.cat([first, second]), torch.cat([second, first])
    flow = backend(own, other)
    found = warp(torch.cat([flow.roll(len(first), 0), other], 1), flow)
    inside, consistent = _inside(flow), _consistent(flow, found[:, :2])
    mismatch = box_blur((found[:, 2:] - own).abs_(), 1)
    doubt = mismatch.sub_(MATCHED).div_(UNMATCHED - MATCHED).clamp_(0, 1)
    doubt = (doubt.maximum(1 - consistent) if mended else doubt).mul_(inside)
    # Flow measured on a blotch is wrong, so where the pictures or the two ways differ it comes from the surroundings.
    forward, backward = Link.of(fill_in(flow, 1 - dilate(doubt, 1)), consistent * inside).packed.chunk(2)
    return Link(forward), Link(backward)


def _inside(flow: Tensor) -> Tensor:
    height, width = size_of(flow)
    landing = flow + pixel_grid((height, width), flow.device)
    across, down = landing.minimum(pair(width - 1, height - 1, flow.device) - landing).split(1, 1)
    return across.minimum(down).add_(1).clamp_(0, 1)


def _consistent(flow: Tensor, returning: Tensor) -> Tensor:
    """Equation 11 of Fulari et al., with a soft edge: 1 where the flow there and back cancels."""
    allowed = length(flow).mul_(ROUND_TRIP_SHARE).add_(ROUND_TRIP_ERROR)
    return (2 - length(flow + returning).div_(allowed)).clamp_(0, 1)


def length(flow: Tensor) -> Tensor:
    """(..., 1, h, w)"""
    across, down = flow.split(1, -3)
    return torch.addcmul(across * across, down, down).sqrt_()
