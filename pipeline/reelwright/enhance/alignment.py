"""Iterative alignment, after Zhou et al., "Revisiting Temporal Alignment for Video Restoration", section 3.3."""

import math
from dataclasses import dataclass

import cv2
import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from reelwright.enhance.filters import pad_edges, sample, shrink, smooth, stretch
from reelwright.motion.warp import resize_flow, warp

# Motion is followed on at most this many pixels, which bounds its time and memory on large frames.
MOST_GUIDE_PIXELS = 600_000
# DIS needs a few patches each way.
LEAST_FLOW_SIDE = 32
# One refinement moves no further than this, in guide pixels: the linearisation holds no further.
LONGEST_STEP = 0.5
# Per squared pixel: a refinement is damped by this times the mismatch, so that noise and occlusion move it little.
DAMPING = 2.0


@dataclass(frozen=True)
class Guide:
    """A picture as alignment sees it."""

    luma: Tensor
    """(1, h, w)."""
    gradient: Tensor
    """(2, h, w)."""
    structure: Tensor
    """(3, h/2, w/2): local means of the gradient's xx, xy and yy products."""


class Aligner:
    """Aligns far pictures by a chain of steps between adjacent ones, and refines a step each time it is used.

    The chain from picture t to t+k is one step and then the chain from t+1, which the next picture needs too. Keeping
    chains makes the paper's N(N+1) refinements 2N a picture. Flows are composed, so pixels are resampled only once.
    """

    def __init__(self, reduction: int, iterate: bool = True, centre: int | None = None) -> None:
        self.reduction = reduction
        self.iterate = iterate
        """False is the paper's baseline, progressive alignment: each step is estimated once."""
        self.centre = centre
        """If only this picture's flows are wanted, the steps from others are sought roughly: refinement follows."""
        self._guides: dict[int, Guide] = {}
        self._chains: dict[tuple[int, int], tuple[Tensor, Tensor]] = {}

    def add(self, index: int, luma: Tensor) -> None:
        factor = max(self.reduction, math.ceil(math.sqrt(luma.numel() / MOST_GUIDE_PIXELS)))
        size = max(luma.shape[0] // factor, 1), max(luma.shape[1] // factor, 1)
        small = F.interpolate(luma[None, None], size, mode="bilinear", antialias=True)[0]
        if factor == 1:
            small = (small + smooth(small)) / 2  # Aliasing does not move with the scene.
        padded = pad_edges(small[0], 1, 1, 1, 1)
        x, y = (padded[1:-1, 2:] - padded[1:-1, :-2]) / 2, (padded[2:, 1:-1] - padded[:-2, 1:-1]) / 2
        self._guides[index] = Guide(small, torch.stack([x, y]), _local_mean(torch.stack([x * x, x * y, y * y])))

    def forget_before(self, index: int) -> None:
        self._guides = {key: guide for key, guide in self._guides.items() if key >= index}
        self._chains = {key: chain for key, chain in self._chains.items() if key[0] >= index}

    def flow(self, index: int, offset: int, size: tuple[int, ...]) -> Tensor:
        """(2, *size): where the content of picture `index` lies in picture `index + offset`."""
        return resize_flow(self._chain(index, offset)[1], (size[0], size[1]))

    def _chain(self, index: int, offset: int) -> tuple[Tensor, Tensor]:
        """Equations 3 to 5: the first step as refined so far, and the whole flow."""
        if (index, offset) not in self._chains:
            target, source = self._guides[index], self._guides[index + offset]
            way = 1 if offset > 0 else -1
            if offset == way:
                step = flow = first_estimate(target.luma, source.luma, rough=self.centre not in (None, index))
            else:
                step = self._chain(index, offset - way)[0]
                flow = step + warp(self._chain(index + way, offset - way)[1], step)
            if self.iterate or offset == way:
                change = refinement(target, sample(source.luma, flow))
                step, flow = step + change, flow + change
            self._chains[index, offset] = step, flow
        return self._chains[index, offset]


def first_estimate(target: Tensor, source: Tensor, rough: bool = False) -> Tensor:
    height, width = target.shape[1:]
    pair = pad_edges(
        torch.cat([target, source]), 0, max(LEAST_FLOW_SIDE - width, 0), 0, max(LEAST_FLOW_SIDE - height, 0)
    )
    first, second = (pair * 255).round().clamp(0, 255).to(torch.uint8).cpu().numpy()
    search = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    search.setFinestScale(1 if rough or height * width >= MOST_GUIDE_PIXELS // 4 else 0)
    search.setPatchStride(4)
    flow = np.ascontiguousarray(search.calc(first, second, None)[:height, :width].transpose(2, 0, 1))
    return torch.from_numpy(flow).to(target.device)


def refinement(target: Guide, aligned: Tensor) -> Tensor:
    """The sub-alignment unit (equation 6), as one damped Lucas-Kanade step: the flow still left in `aligned`."""
    error = target.luma - aligned
    x, y, mismatch = _local_mean(torch.cat([target.gradient * error, error * error]))
    xx, xy, yy = target.structure
    damping = DAMPING * mismatch + 1e-6
    xx, yy = xx + damping, yy + damping
    change = torch.stack([yy * x - xy * y, xx * y - xy * x]) / (xx * yy - xy * xy)
    return stretch(change.clamp_(-LONGEST_STEP, LONGEST_STEP), 2, aligned.shape)


def _local_mean(maps: Tensor) -> Tensor:
    return smooth(shrink(maps, 2), 2)
