"""Iterative alignment, after Zhou et al., "Revisiting Temporal Alignment for Video Restoration", section 3.3."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor

from reelwright.enhance.filters import pad_edges, sample, shrink, smooth, stretch
from reelwright.motion.patch_flow import PatchFlow
from reelwright.motion.warp import box_blur, resize, resize_flow, size_of, warp

# Motion is followed on at most this many pixels, which bounds its time and memory on large frames.
MOST_GUIDE_PIXELS = 600_000
# The patch flow sees a guide less its mean within this radius, times this gain. With more, it would follow noise.
LOCAL_MEAN_RADIUS, SEARCH_GAIN = 8, 2.0
# One refinement moves no further than this, in guide pixels: the linearisation holds no further.
LONGEST_STEP = 0.5
# Per squared pixel: a refinement is damped by this times the mismatch, so that noise and occlusion move it little.
DAMPING = 2.0


def guide_luma(luma: Tensor, reduction: int) -> Tensor:
    """(N, H, W) -> (N, 1, h, w): pictures at the size that they are aligned at."""
    height, width = size_of(luma)
    factor = max(reduction, math.ceil(math.sqrt(height * width / MOST_GUIDE_PIXELS)))
    if factor == 1:
        return (luma + smooth(luma))[:, None] / 2  # Aliasing does not move with the scene.
    size = max(height // factor, 1), max(width // factor, 1)
    return F.interpolate(luma[:, None], size, mode="bilinear", antialias=True)


def first_estimates(targets: Tensor, sources: Tensor) -> Tensor:
    """(N, 2, h, w): the flow between guides (N, 1, h, w). That of large ones has half their size."""
    both = torch.cat([targets, sources])
    height, width = size_of(both)
    if height * width >= MOST_GUIDE_PIXELS // 4:
        both = resize(both, (height // 2, width // 2))
    return PatchFlow()(*(both - box_blur(both, LOCAL_MEAN_RADIUS)).mul_(SEARCH_GAIN).chunk(2))


def steps_both_ways(earlier: Tensor, later: Tensor) -> tuple[Tensor, Tensor]:
    there, back = first_estimates(torch.cat([earlier, later]), torch.cat([later, earlier])).chunk(2)
    return there, back


@dataclass(frozen=True)
class Guide:
    """A picture as alignment sees it."""

    luma: Tensor
    """(1, h, w)."""
    gradient: Tensor
    """(2, h, w)."""
    structure: Tensor
    """(3, h/2, w/2): local means of the gradient's xx, xy and yy products."""

    @classmethod
    def of(cls, luma: Tensor) -> Self:
        padded = pad_edges(luma[0], 1, 1, 1, 1)
        x, y = (padded[1:-1, 2:] - padded[1:-1, :-2]) / 2, (padded[2:, 1:-1] - padded[:-2, 1:-1]) / 2
        return cls(luma, torch.stack([x, y]), _local_mean(torch.stack([x * x, x * y, y * y])))


class Aligner:
    """Aligns far pictures by a chain of steps between adjacent ones, and refines a step each time it is used.

    The chain from picture t to t+k is one step and then the chain from t+1, which the next picture needs too. Keeping
    chains makes the paper's N(N+1) refinements 2N a picture. Flows are composed, so pixels are resampled only once.
    """

    def __init__(self, iterate: bool = True) -> None:
        self.iterate = iterate
        """False is the paper's baseline, progressive alignment: each step is estimated once."""
        self._guides: dict[int, Guide] = {}
        self._steps: dict[int, tuple[Tensor, Tensor]] = {}
        self._chains: dict[tuple[int, int], tuple[Tensor, Tensor]] = {}

    @classmethod
    def of(cls, lumas: Mapping[int, Tensor], reduction: int) -> Self:
        """For a whole run of consecutive pictures."""
        aligner, indices = cls(), sorted(lumas)
        guides = guide_luma(torch.stack([lumas[index] for index in indices]), reduction)
        # The last picture's steps are never read, so it needs none of its own.
        there, back = steps_both_ways(guides[:-1], guides[1:]) if indices[1:] else (guides, guides)
        for place, index in enumerate(indices):
            aligner.add(index, guides[place], there[place % len(there)], back[place % len(back)])
        return aligner

    def add(self, index: int, guide: Tensor, to_next: Tensor, from_next: Tensor) -> None:
        """With the `first_estimates` between it and the next picture. A known picture stays as it is."""
        if index not in self._guides:
            self._steps[index], self._guides[index] = (to_next, from_next), Guide.of(guide)

    def forget_before(self, index: int) -> None:
        self._guides = {key: guide for key, guide in self._guides.items() if key >= index}
        self._steps = {key: steps for key, steps in self._steps.items() if key >= index}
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
                first = self._steps[index][0] if way == 1 else self._steps[index - 1][1]
                step = flow = resize_flow(first, size_of(target.luma))
            else:
                step = self._chain(index, offset - way)[0]
                flow = step + warp(self._chain(index + way, offset - way)[1], step)
            if self.iterate or offset == way:
                change = refinement(target, sample(source.luma, flow))
                step, flow = step + change, flow + change
            self._chains[index, offset] = step, flow
        return self._chains[index, offset]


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
