"""From two adjacent pictures to what the solver fits."""

import torch
from torch import Tensor

from reelwright.motion.warp import Size, box_blur, dilate, resize, warp
from reelwright.picture import Link, Picture
from reelwright.restoration.flicker.model import Pairs, to_grid

# In units. Grey levels this near to black or white may be clipped, and then say nothing of the exposure.
BLACK_CLIP, WHITE_CLIP, CLIP_RAMP = 0.008, 0.97, 0.02
# In units. A pixel counts half where the two pictures differ in fine detail by this much.
DETAIL_MISMATCH = 0.012
# In units. Keeps ratios of near-black cells finite.
RATIO_FLOOR = 0.004


def reduced_planes(picture: Picture, size: Size) -> Tensor:
    """(planes, h, w) in units."""
    return torch.cat([resize(picture.units(plane)[None], size) for plane in range(picture.format.colour_planes)])


def align(own: Tensor, neighbour: Tensor, link: Link, chroma: bool) -> list[tuple[Tensor, Pairs]]:
    """For each of the reduced planes, the log gain from `own` to `neighbour` and the pair with that gain taken out.

    Gains chain exactly in the logarithm, which leaves the linear model only small changes to explain.
    With `chroma`, the planes after the first take their grey level and weight from it, and have no gain of their own.
    """
    aligned = warp(neighbour, link.flow)
    first = _brightness_pair(own[:1], aligned[:1], link.visible)
    if not chroma:
        rest = [_brightness_pair(a[None], b[None], link.visible) for a, b in zip(own[1:], aligned[1:], strict=True)]
        return [first, *rest]
    gain, luma = first
    changes = to_grid((aligned[1:] - own[1:]) * link.visible) / (to_grid(link.visible) + 1e-6)
    return [first, *((torch.zeros_like(gain), Pairs(luma.level, change[None], luma.weight)) for change in changes)]


def _brightness_pair(own: Tensor, aligned: Tensor, visible: Tensor) -> tuple[Tensor, Pairs]:
    darkest, lightest = torch.minimum(own, aligned), dilate(torch.maximum(own, aligned), 1)
    unclipped = (torch.minimum(darkest - BLACK_CLIP, WHITE_CLIP - lightest) / CLIP_RAMP).clamp_(0, 1)
    difference = aligned * ((own.mean() + RATIO_FLOOR) / (aligned.mean() + RATIO_FLOOR)) - own
    mismatch = box_blur((difference - box_blur(difference, 2)).square_(), 1)
    weight = (visible * unclipped).div_(mismatch.div_(DETAIL_MISMATCH**2).add_(1))
    sums = to_grid(torch.cat([own * weight, aligned * weight, weight]))
    cell_weight = sums[2:]
    before, after = (sums[:2] / (cell_weight + 1e-9)).split(1)
    gain = _log_gain(before, after, cell_weight)
    before, after = before * (gain / 2).exp(), after * (-gain / 2).exp()
    return gain, Pairs((before + after) / 2, after - before, cell_weight)


def _log_gain(before: Tensor, after: Tensor, weight: Tensor) -> Tensor:
    """A first estimate, which the solver refines."""
    return (((after * weight).mean() + 1e-6) / ((before * weight).mean() + 1e-6)).log()
