"""Laying four neighbours over a picture at half size, and what that shows of their brightness and their flow."""

import numpy as np
import torch
from torch import Tensor

from reelwright.compiled import HALF, ONE, QUARTER, ZERO, clamp, f32, inlined, kernel, twin
from reelwright.motion.loops import doubled_row, locate, read
from reelwright.motion.warp import box_blur, dilate, resize, size_of, warp
from reelwright.restoration.flicker.trust import trust_below

# In units. Differences up to about this are leftover flicker when they are wide, and are taken out before judging.
LEFTOVER = 0.03
LEFTOVER_RADIUS = 8
# In cells. The flow, which was estimated small, is refined over this far around each cell.
REFINING_RADIUS = 3
# In units. A larger difference is dirt or occlusion, and does not pull on the flow.
MISALIGNMENT = 0.05
# In squared units for each pixel. Holds the flow still where there is no texture to refine it by.
FLAT = 2e-5
# In judged pixels.
LONGEST_REFINEMENT = 3


def compare(half: Tensor, neighbours: tuple[Tensor, ...], flows: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The refined `flows`, the `leftover`, the `differences` and the `coarse_differences` of `Evidence`."""
    differences = _differences(half, neighbours, flows)
    coarse = resize(differences, size_of(flows))
    total, weight = box_blur(_trusted(coarse), LEFTOVER_RADIUS).chunk(2)
    leftover = total.div_(weight.add_(0.02))
    differences, spikes = _without_leftover(differences, leftover)
    sums = box_blur(_normal_equations(half, differences, dilate(spikes, 1)), REFINING_RADIUS)
    return _refined(flows, sums), leftover, differences, coarse.sub_(leftover)


def spike(differences: Tensor, dim: int) -> Tensor:
    """How far the picture lies outside the range of its two nearest neighbours."""
    before, after = differences.narrow(dim, 0, 1), differences.narrow(dim, 1, 1)
    return torch.minimum(before, after).clamp_(min=0) + torch.maximum(before, after).clamp_(max=0)


def middle_pair(four: Tensor) -> tuple[Tensor, Tensor]:
    """The second and the third smallest of four images, pixel by pixel."""
    (a, b), (c, d) = ((torch.minimum(*pair), torch.maximum(*pair)) for pair in four.chunk(2))
    one, other = torch.maximum(a, c), torch.minimum(b, d)
    return torch.minimum(one, other), torch.maximum(one, other)


@kernel
def spike_of(before: np.float32, after: np.float32) -> np.float32:
    return max(min(before, after), ZERO) + min(max(before, after), ZERO)


@kernel
def _differences_loops(half: np.ndarray, neighbours: tuple[np.ndarray, ...], flows: np.ndarray) -> np.ndarray:
    _, height, width = half.shape
    result, line = np.empty((len(flows), height, width), f32), np.empty(width, f32)
    x, y = np.empty(width, f32), np.empty(width, f32)
    corners, shares = np.empty(width, np.uint32), np.empty((2, width), f32)
    for slot in range(len(flows)):
        for row in range(height):
            doubled_row(flows[slot, 0], row, line, x)
            doubled_row(flows[slot, 1], row, line, y)
            for at in range(width):
                x[at], y[at] = f32(np.int32(at)) + HALF * x[at], f32(row) + HALF * y[at]
            locate(x, y, height, width, corners, shares)
            own, found = half[0, row], result[slot, row]
            read(neighbours[slot][0], corners, shares, found)
            for at in range(width):
                found[at] = own[at] - found[at]
    return result


@twin(_differences_loops)
def _differences(half: Tensor, neighbours: tuple[Tensor, ...], flows: Tensor) -> Tensor:
    aligned = [warp(image, resize(flow / 2, size_of(half))) for image, flow in zip(neighbours, flows, strict=True)]
    return half - torch.cat(aligned)


@kernel
def _trusted_loops(differences: np.ndarray) -> np.ndarray:
    result = np.empty((2 * len(differences), *differences.shape[1:]), f32)
    flat, (weighted, weights) = differences.ravel(), result.reshape(2, -1)
    for at in range(len(flat)):
        doubt = ONE + flat[at] * flat[at] * f32(LEFTOVER**-2)
        weights[at] = ONE / (doubt * doubt)
        weighted[at] = flat[at] * weights[at]
    return result


@twin(_trusted_loops)
def _trusted(differences: Tensor) -> Tensor:
    """The differences, each times the trust that it is leftover flicker, and then that trust."""
    weight = trust_below(differences, LEFTOVER).square_()
    return torch.cat([differences * weight, weight])


@kernel
def _without_leftover_loops(differences: np.ndarray, leftover: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    slots, height, width = differences.shape
    result, spikes = np.empty((slots, height, width), f32), np.empty((1, height, width), f32)
    line = np.empty(width, f32)
    for y in range(height):
        for slot in range(slots):
            whole, rest = differences[slot, y], result[slot, y]
            doubled_row(leftover[slot], y, line, rest)
            for x in range(width):
                rest[x] = whole[x] - rest[x]
        before, after, row = result[0, y], result[1, y], spikes[0, y]
        for x in range(width):
            row[x] = abs(spike_of(before[x], after[x]))
    return result, spikes


@twin(_without_leftover_loops)
def _without_leftover(differences: Tensor, leftover: Tensor) -> tuple[Tensor, Tensor]:
    """Also the size of their spikes."""
    rest = differences - resize(leftover, size_of(differences))
    return rest, spike(rest, 0).abs_()


@kernel
def _normal_equations_loops(half: np.ndarray, differences: np.ndarray, spikes: np.ndarray) -> np.ndarray:
    slots, height, width = differences.shape
    result = np.zeros((3 + 2 * slots, height // 2, width // 2), f32)
    across, down, pull = np.empty(width, f32), np.empty(width, f32), np.empty(width, f32)
    trusted_across, trusted_down = np.empty(width, f32), np.empty(width, f32)
    for y in range(height):
        row, above, below, rough = half[0, y], half[0, max(y - 1, 0)], half[0, min(y + 1, height - 1)], spikes[0, y]
        across[0], across[width - 1] = row[1] - row[0], row[width - 1] - row[width - 2]
        for x in range(width - 2):
            across[x + 1] = HALF * (row[x + 2] - row[x])
        slope = HALF if 0 < y < height - 1 else ONE
        for x in range(width):
            down[x] = slope * (below[x] - above[x])
        for x in range(width):
            doubt = ONE + rough[x] * rough[x] * f32((MISALIGNMENT / 2) ** -2)
            trust = QUARTER / (doubt * doubt)
            trusted_across[x], trusted_down[x] = trust * across[x], trust * down[x]
        _add_pairs(trusted_across, across, result[0, y // 2])
        _add_pairs(trusted_across, down, result[1, y // 2])
        _add_pairs(trusted_down, down, result[2, y // 2])
        for slot in range(slots):
            difference = differences[slot, y]
            for x in range(width):
                pull[x] = clamp(difference[x], f32(-2 * MISALIGNMENT), f32(2 * MISALIGNMENT))
            _add_pairs(trusted_across, pull, result[3 + slot, y // 2])
            _add_pairs(trusted_down, pull, result[3 + slots + slot, y // 2])
    return result


@inlined
def _add_pairs(first: np.ndarray, second: np.ndarray, sums: np.ndarray) -> None:
    for x in range(len(sums)):
        sums[x] += first[2 * x] * second[2 * x] + first[2 * x + 1] * second[2 * x + 1]


@twin(_normal_equations_loops)
def _normal_equations(half: Tensor, differences: Tensor, spikes: Tensor) -> Tensor:
    """(11, h, w) on the cells, for a robust step of Lucas and Kanade: xx, xy, yy, then each neighbour's x and y."""
    gradient = torch.stack(torch.gradient(half[0], dim=(1, 0)))
    weighted = gradient * trust_below(spikes, MISALIGNMENT / 2).square_()
    pull = differences.clamp(-2 * MISALIGNMENT, 2 * MISALIGNMENT)
    products = [weighted[:1] * gradient, weighted[1:] * gradient[1:], weighted[:1] * pull, weighted[1:] * pull]
    return resize(torch.cat(products), (half.shape[1] // 2, half.shape[2] // 2))


@kernel
def _refined_loops(flows: np.ndarray, sums: np.ndarray) -> np.ndarray:
    result, limit = np.empty(flows.shape, f32), f32(LONGEST_REFINEMENT)
    for slot in range(len(flows)):
        for axis in range(2):
            own, other, mixed = sums[2 * axis].ravel(), sums[2 - 2 * axis].ravel(), sums[1].ravel()
            pull, other_pull = sums[3 + 4 * axis + slot].ravel(), sums[7 - 4 * axis + slot].ravel()
            flow, refined = flows[slot, axis].ravel(), result[slot, axis].ravel()
            for at in range(len(flow)):
                stiff = other[at] + f32(FLAT)
                determinant = (own[at] + f32(FLAT)) * stiff - mixed[at] * mixed[at]
                step = f32(2) * (stiff * pull[at] - mixed[at] * other_pull[at]) / determinant
                refined[at] = flow[at] + clamp(step, -limit, limit)
    return result


@twin(_refined_loops)
def _refined(flows: Tensor, sums: Tensor) -> Tensor:
    xx, xy, yy, x, y = sums[0] + FLAT, sums[1], sums[2] + FLAT, sums[3:7], sums[7:]
    steps = torch.stack([yy * x - xy * y, xx * y - xy * x], 1).mul_(2 / (xx * yy - xy * xy))
    return flows + steps.clamp_(-LONGEST_REFINEMENT, LONGEST_REFINEMENT)
