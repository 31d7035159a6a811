"""How steady a video is: OFE1, OFE2 and OFEP (Fulari et al., section 4.3), and the roughness behind SM.

Each takes (1, H, W) luma in units, one frame at a time, and holds only a window of them.
"""

from collections import deque
from dataclasses import dataclass
from fractions import Fraction

import torch
from torch import Tensor

from reelwright.motion.dis import DisFlow
from reelwright.motion.flow import flow_guide, link_pairs, motion_size
from reelwright.motion.links import Link
from reelwright.motion.warp import resize, size_of
from reelwright.quality.measures.resnet import ResNetFeatures
from reelwright.restoration.paper.neighbours import aligned

# OFE2's W, in frames.
WINDOW = 5
# About how many pixels flow is estimated on, and how many ResNet sees.
FLOW_PIXELS, FEATURE_PIXELS = 100_000, 100_000
# A pair in which less than this share can be followed is a cut, and is left out.
LEAST_FOLLOWED = 0.3
# SM counts changes that are faster than a Gaussian of this deviation. Its cap in frames bounds the memory.
SMOOTHING_SECONDS, MOST_SMOOTHING_FRAMES = 0.15, 8.0


@dataclass
class Mean:
    total: float = 0.0
    count: int = 0

    def add(self, value: float | None) -> None:
        if value is not None:
            self.total += value
            self.count += 1

    @property
    def value(self) -> float | None:
        return self.total / self.count if self.count else None


def warping_error(own: Tensor, other: Tensor, mask: Tensor) -> float | None:
    """One term of the OFE sums: ‖M ∘ (own − other)‖² / ‖M‖₁, averaged over channels."""
    followed = float(mask.mean())
    return float((mask * (own - other).square()).mean()) / followed if followed >= LEAST_FOLLOWED else None


class FlowErrors:
    def __init__(self, network: ResNetFeatures | None) -> None:
        self.ofe1, self.ofe2, self.ofep = Mean(), Mean(), Mean()
        self._network = network
        self._backend = DisFlow()  # not the flow that restores, which a measure would then flatter
        self._held: deque[tuple[int, Tensor, Tensor]] = deque(maxlen=WINDOW)

    def add(self, luma: Tensor) -> None:
        index = self._held[-1][0] + 1 if self._held else 0
        guide = flow_guide(luma, FLOW_PIXELS)
        for earlier_index, earlier, earlier_guide in self._held:
            adjacent = earlier_index == index - 1
            if not (adjacent or _is_centre(index) or _is_centre(earlier_index)):
                continue
            forward, backward = (Link(link.packed[0]) for link in link_pairs(self._backend, earlier_guide, guide))
            if adjacent:
                self.ofe1.add(warping_error(luma, *aligned(earlier, backward)))
                self.ofep.add(self._feature_error(luma, earlier, backward))
            if _is_centre(earlier_index):
                self.ofe2.add(warping_error(luma, *aligned(earlier, backward)))
            if _is_centre(index):
                self.ofe2.add(warping_error(earlier, *aligned(luma, forward)))
        self._held.append((index, luma, guide))

    def _feature_error(self, luma: Tensor, earlier: Tensor, link: Link) -> float | None:
        if self._network is None:
            return None
        size = motion_size(size_of(luma), FEATURE_PIXELS)
        own = resize(luma, size)
        other, mask = aligned(resize(earlier, size), link)
        # A feature sees far around it, so what is masked must not differ either.
        own_features, other_features = self._network(torch.stack([own, own.lerp(other, mask)]))
        return warping_error(own_features, other_features, resize(mask, size_of(own_features)))


def _is_centre(index: int) -> bool:
    """OFE2 compares every Wth frame with the W frames on each side."""
    return index > 0 and index % WINDOW == 0


class Roughness:
    """The energy of each pixel's fast changes. SM is the root of the original's over the restored video's."""

    def __init__(self, rate: Fraction) -> None:
        self._deviation = min(SMOOTHING_SECONDS * float(rate), MOST_SMOOTHING_FRAMES)
        self._reach = max(1, round(2.5 * self._deviation))
        self._held: deque[Tensor] = deque(maxlen=2 * self._reach + 1)
        self._energy = Mean()

    def add(self, luma: Tensor) -> None:
        self._held.append(luma)
        if len(self._held) > self._reach:
            self._measure(len(self._held) - 1 - self._reach)

    def finish(self) -> float:
        for centre in range(max(0, len(self._held) - self._reach), len(self._held)):
            self._measure(centre)
        return self._energy.value or 0.0

    def _measure(self, centre: int) -> None:
        offsets = torch.arange(len(self._held)) - centre
        weights = torch.exp(-0.5 * (offsets / self._deviation) ** 2) * (offsets.abs() <= self._reach)
        fast = torch.zeros_like(self._held[centre])
        for frame, weight in zip(self._held, (weights / weights.sum()).tolist(), strict=True):
            fast.add_(self._held[centre] - frame, alpha=weight)
        self._energy.add(float(fast.square().mean()))
