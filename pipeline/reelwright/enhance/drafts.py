"""The classical estimate for each enhancement of Zhou et al., and the clues from which a network corrects it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from reelwright.enhance.alignment import Aligner
from reelwright.enhance.filters import detail, enlarge, sample, shrink, smooth, stretch, subpixel_offsets
from reelwright.enhance.noise import noise_level
from reelwright.enhance.reweighting import reweight

# In units: a typical fine contrast. Clues and corrections are counted in it, which keeps them near 1.
CONTRAST = 0.05
# In units: half an 8-bit code. Less noise than this is rounding.
LEAST_NOISE = 0.002
# Variance, in units, of a mismatch that is always forgiven: about two 8-bit codes.
LEAST_TOLERANCE = 6e-5
# Exposure times, in frame periods, at which the blur along the motion is shown to the network.
SHUTTERS = (0.5, 1.0, 2.0)
# In pictures: the pull toward no aliasing, which decides where the neighbours show no new phase.
ALIAS_PRIOR = 1.0
# The share of the finest detail that is added again, which is about what one step of back-projection does.
BACK_PROJECTION = 0.4


@dataclass(frozen=True)
class Draft:
    estimate: Tensor
    """The classical result, at the output's size."""
    clues: Tensor
    """(C, H, W) at the input's size: the reference's detail, the aligned differences, then the enhancement's own."""
    unit: Tensor | float = CONTRAST
    """What 1 in the network's output is worth."""


@dataclass(frozen=True)
class Neighbourhood:
    """One plane of a picture, and that plane of its neighbours aligned to it."""

    reach: int
    planes: Mapping[int, Tensor]
    """By offset, as they are."""
    flows: Mapping[int, Tensor]
    differences: Tensor
    """(K, H, W): each aligned neighbour less the reference, in the order of `flows`."""
    reweighted: bool = True
    """False weighs all neighbours alike, for the ablation."""

    def weights(self, tolerance: Tensor | float) -> Tensor:
        return reweight(self.differences, tolerance) if self.reweighted else torch.ones_like(self.differences)

    def unaligned(self) -> list[Tensor]:
        """Half of what the picture before and the one after differ by as they are, and 0 for one that is missing."""
        reference = self.planes[0]
        return [(self.planes.get(offset, reference) - reference) / 2 for offset in (-1, 1)]

    def in_slots(self, maps: Tensor) -> list[Tensor]:
        """One of the K maps for each offset within reach: zeros where the shot has ended."""
        known, blank = dict(zip(self.flows, maps, strict=True)), torch.zeros_like(self.planes[0])
        return [known.get(offset, blank) for offset in range(-self.reach, self.reach + 1) if offset]


def gather(
    planes: Mapping[int, Tensor], aligner: Aligner, index: int, reach: int, reweighted: bool = True
) -> Neighbourhood:
    reference = planes[0]
    flows = {offset: aligner.flow(index, offset, reference.shape) for offset in sorted(planes) if offset}
    differences = reference.new_empty(len(flows), *reference.shape)
    for position, (offset, flow) in enumerate(flows.items()):
        differences[position] = sample(planes[offset][None], flow)[0] - reference
    return Neighbourhood(reach, planes, flows, differences, reweighted)


def noise_draft(around: Neighbourhood) -> Draft:
    """The weighted mean over time. All is counted in noise levels, so that one network serves them all."""
    reference = around.planes[0]
    adjacent = [(around.planes[offset], flow) for offset, flow in around.flows.items() if abs(offset) == 1]
    noise = noise_level(reference, adjacent).clamp(min=LEAST_NOISE)
    weights = around.weights(2 * noise**2)
    weighted, total = weights * around.differences, 1 + weights.sum(0)
    change = weighted.sum(0) / total
    fused = reference + change
    clues = torch.stack([detail(reference), *around.in_slots(weighted), 2 * detail(fused), change]).div_(noise)
    return Draft(fused, torch.cat([clues, 2 * total.rsqrt()[None] - 1]), noise)


def blur_draft(around: Neighbourhood) -> Draft:
    """The mean over time that favours the locally sharpest pictures, and what more blur along the motion does."""
    reference, differences = around.planes[0], around.differences
    fine = detail(reference)
    sharpness = _regional_power(torch.cat([fine[None], detail(differences) + fine]) if around.flows else fine[None])
    weights = around.weights(sharpness.amax(0) + LEAST_TOLERANCE)
    lead = ((sharpness[1:] + 1e-6) / (sharpness[0] + 1e-6) - 1).clamp_(0, 3).square_().mul_(weights)
    change = (lead * differences).sum(0) / (1 + lead.sum(0))
    adjacent = [offset * flow for offset, flow in around.flows.items() if abs(offset) == 1]
    velocity = torch.stack(adjacent).mean(0) if adjacent else reference.new_zeros(2, *reference.shape)
    smeared = [
        sum(sample(reference[None], velocity * (way * shutter / 2))[0] for way in (-1, 1)) / 2 - reference
        for shutter in SHUTTERS
    ]
    unaligned = around.unaligned()
    clues = torch.stack([2 * fine, *around.in_slots(2 * weights * differences), 2 * change, *smeared, *unaligned])
    speed = velocity.square().sum(0, keepdim=True).sqrt().log1p()
    return Draft(reference + change, torch.cat([clues.div_(CONTRAST), speed]))


def alias_draft(around: Neighbourhood, scale: int = 4) -> Draft:
    """Unfold the detail that the small pictures hold as aliasing.

    Near a pixel the scene is b + Σ aⱼ·wⱼ(position), where the four waves wⱼ are the cosine and sine of one cycle a
    pixel along each axis. Every neighbour samples the waves at another phase, so least squares finds the aⱼ.
    """
    reference = around.planes[0]
    fine = detail(reference)
    weights = around.weights(alias_tolerance(fine))
    waves = reference.new_empty(4, *weights.shape)
    for position, flow in enumerate(around.flows.values()):
        angle = flow * (-2 * math.pi)
        waves[:2, position], waves[2:, position] = angle.cos() - 1, angle.sin()
    amplitudes, certainty = _fit_waves(waves, weights, around.differences)
    base = reference - amplitudes[0] - amplitudes[1]
    large = enlarge(base + BACK_PROJECTION * (base - smooth(base)), scale)
    cells = large.view(len(reference), scale, -1, scale)
    angle = 2 * math.pi * subpixel_offsets(scale, reference.device)
    shapes = angle.cos(), angle.cos()[:, None, None], angle.sin(), angle.sin()[:, None, None]
    for amplitude, shape in zip(amplitudes, shapes, strict=True):
        cells.addcmul_(enlarge(amplitude, scale).view_as(cells), shape)
    clues = torch.stack([fine, *around.in_slots(2 * weights * around.differences), *(8 * amplitudes)])
    return Draft(large, torch.cat([clues.div_(CONTRAST), certainty]))


def alias_tolerance(fine: Tensor) -> Tensor:
    """Well-aligned small pictures still differ by their aliasing, which grows with their `detail`."""
    return 0.3 * smooth(fine.square(), 2) + LEAST_TOLERANCE


def _fit_waves(waves: Tensor, weights: Tensor, differences: Tensor) -> tuple[Tensor, Tensor]:
    """Ridge regression at every pixel, by elimination: the amplitudes, and how well the data pin each one down."""
    count = len(waves)
    rows = []
    for row in range(count):
        weighted = weights * waves[row]
        rows.append({column: (weighted * waves[column]).sum(0) for column in range(row, count)})
        rows[row][row] += ALIAS_PRIOR
        rows[row][count] = (weighted * differences).sum(0)
    certainty = torch.stack([1 - ALIAS_PRIOR / rows[row][row] for row in range(count)])
    for pivot in range(count):
        for row in range(pivot + 1, count):
            factor = rows[pivot][row] / rows[pivot][pivot]
            for column in range(row, count + 1):
                rows[row][column] -= factor * rows[pivot][column]
    solved: dict[int, Tensor] = {}
    for row in reversed(range(count)):
        solved[row] = (rows[row][count] - sum(rows[row][known] * solved[known] for known in solved)) / rows[row][row]
    return torch.stack([solved[row] for row in range(count)]), certainty


def _regional_power(maps: Tensor) -> Tensor:
    return stretch(smooth(shrink(maps.square(), 4), 2), 4, maps.shape)
