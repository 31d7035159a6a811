"""Flow in both directions between two pictures, proof against flicker and dirt, with the occlusion mask."""

import math
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from reelwright.compiled import ONE, ZERO, clamp, f32, kernel, twin
from reelwright.motion import loops
from reelwright.motion.warp import Size, box_blur, dilate, fill_in, pixel_grid, reduced_luma, resize, sample, size_of
from reelwright.stages.picture import Link, Picture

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


def picture_guide(picture: Picture, pixels: int = MOTION_PIXELS) -> Tensor:
    """`flow_guide` of a picture's luma, without a copy at full size."""
    return _steadied(reduced_luma(picture, motion_size(picture.size, pixels)))


def flow_guide(luma: Tensor, pixels: int = MOTION_PIXELS) -> Tensor:
    """(1, h, w) in -1..1: a luma plane (H, W) at the motion size, with its flicker divided out."""
    return _steadied(resize(luma[None], motion_size(size_of(luma), pixels)))


def _steadied(small: Tensor) -> Tensor:
    logarithm = (small.clamp(min=0) + SHADOW_FLOOR).log_()
    return (logarithm - box_blur(logarithm, LOCAL_MEAN_RADIUS)).div_(GUIDE_CONTRAST).tanh_()


def padded_guides(guides: Tensor, least_side: int) -> np.ndarray:
    """(N, h, w) for a back end that works there, padded to the side that it needs."""
    images = np.ascontiguousarray(guides.cpu().numpy()[:, 0])
    rows, columns = (max(0, least_side - side) for side in images.shape[1:])
    return np.pad(images, ((0, 0), (0, rows), (0, columns)), "edge") if rows or columns else images


def link_pair(backend: FlowBackend, first: Tensor, second: Tensor, mended: bool = False) -> tuple[Link, Link]:
    """The links from the guide `first` to `second`, and back. If `mended`, contradicted flow is replaced too."""
    forward, backward = backend(torch.stack([first, second]), torch.stack([second, first]))
    there, back = _link(first, second, forward, backward, mended), _link(second, first, backward, forward, mended)
    return Link(*there), Link(*back)


def _link_loops(
    own: np.ndarray, other: np.ndarray, flow: np.ndarray, returning: np.ndarray, mended: bool
) -> tuple[np.ndarray, ...]:
    mismatch = loops.box_blur(np.abs(loops.warp(other, flow) - own), 1)
    doubt, visible = _doubt_and_visible(flow, loops.warp(returning, flow), mismatch, f32(mended))
    return loops.fill_in(flow, ONE - loops.dilate(doubt, 1)), visible


@kernel
def _doubt_and_visible(
    flow: np.ndarray, back: np.ndarray, mismatch: np.ndarray, mended: np.float32
) -> tuple[np.ndarray, np.ndarray]:
    _, height, width = flow.shape
    doubt, visible, inside = np.empty_like(mismatch), np.empty_like(mismatch), np.empty(width, f32)
    for y in range(height):
        across, down, back_across, back_down = flow[0, y], flow[1, y], back[0, y], back[1, y]
        seen, differing, doubted = visible[0, y], mismatch[0, y], doubt[0, y]
        for x in range(width):
            column, row = f32(np.int32(x)) + across[x], f32(y) + down[x]
            inside[x] = clamp(min(column, f32(width - 1) - column, row, f32(height - 1) - row) + ONE, ZERO, ONE)
        for x in range(width):
            u, v, gap_u, gap_v = across[x], down[x], across[x] + back_across[x], down[x] + back_down[x]
            allowed = np.sqrt(u * u + v * v) * f32(ROUND_TRIP_SHARE) + f32(ROUND_TRIP_ERROR)
            seen[x] = inside[x] * clamp(f32(2) - np.sqrt(gap_u * gap_u + gap_v * gap_v) / allowed, ZERO, ONE)
        for x in range(width):
            unmatched = clamp((differing[x] - f32(MATCHED)) * f32(1 / (UNMATCHED - MATCHED)), ZERO, ONE)
            doubted[x] = max(inside[x] * unmatched, mended * (inside[x] - seen[x]))
    return doubt, visible


@twin(_link_loops)
def _link(own: Tensor, other: Tensor, flow: Tensor, returning: Tensor, mended: bool) -> tuple[Tensor, Tensor]:
    height, width = size_of(flow)
    landing = flow + pixel_grid((height, width), flow.device)
    found = sample(torch.cat([returning, other]), landing)
    x, y = landing
    inside = (torch.minimum(torch.minimum(x, width - 1 - x), torch.minimum(y, height - 1 - y)) + 1).clamp_(0, 1)
    consistent = _consistent(flow, found[:2])
    mismatch = box_blur((found[2:] - own).abs_(), 1)
    unmatched = ((mismatch - MATCHED) / (UNMATCHED - MATCHED)).clamp_(0, 1)
    doubt = unmatched.maximum(mended * (1 - consistent)).mul_(inside)
    # Flow measured on a blotch is wrong, so where the pictures or the two ways differ it comes from the surroundings.
    return fill_in(flow, 1 - dilate(doubt, 1)), consistent * inside


def _consistent(flow: Tensor, returning: Tensor) -> Tensor:
    """Equation 11 of Fulari et al., with a soft edge: 1 where the flow there and back cancels."""
    allowed = torch.hypot(*flow).mul_(ROUND_TRIP_SHARE).add_(ROUND_TRIP_ERROR)
    return (2 - torch.hypot(*(flow + returning)) / allowed).clamp_(0, 1)[None]
