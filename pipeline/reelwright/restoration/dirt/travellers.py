"""Small, fast things that flow cannot follow, such as a ball.

In any one picture they look just like dirt. What gives them away is that the same mark is found in two more pictures,
at equal steps along a line. Dirt is hardly ever so lucky.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from reelwright.compiled import ZERO, dot, f32, kernel, on_host, total, twin
from reelwright.motion.warp import box_blur, dilate, size_of
from reelwright.restoration.dirt.evidence import OFFSETS, candidates

# In cells: half the side of a mark's template, the longest step searched, and how far the next may differ from it.
TEMPLATE_RADIUS, LONGEST_STEP, SWERVE = 3, 14, 1
TEMPLATE_SIDE = 2 * TEMPLATE_RADIUS + 1
# A mark is the same one where the squared difference is under this share of its own energy.
SAME = 0.17
# The share of that energy that the frame cuts off counts to this power, so about half of a mark must show.
UNSEEN_POWER = 3
# The strongest marks are followed: one for this many cells.
CELLS_PER_MARK = 600
# In cells: how far around a traveller's centre nothing is repaired.
SHELTER = 3
# How often that shelter then spreads two cells further along the mark, for long things such as poles.
SPREADS = 24


def travellers(oddities: Tensor, dirty: Tensor) -> Tensor:
    """(1, h, w) on the cells: 1 on the marks in `dirty`, of the same shape, that travel."""
    soft = box_blur(oddities, 1)
    own = soft[:1]
    strength = box_blur((own.abs() * dirty), 1)
    peaks = (strength * (strength >= dilate(strength, 2))).flatten()
    marks = candidates(peaks > 0)
    if not len(marks):
        return torch.zeros_like(own)
    marks = marks[peaks[marks].topk(min(max(1, len(peaks) // CELLS_PER_MARK), len(marks))).indices]
    found = _travelling(soft, marks) & (peaks[marks] > 0)
    marked = torch.zeros_like(peaks).index_put_((marks,), found.float()).view_as(own)
    if on_host(found) and not found.any():
        return marked
    sheltered, judged = dilate(marked, SHELTER), dirty.sign()
    for _ in range(SPREADS):
        before, sheltered = sheltered, torch.maximum(sheltered, dilate(sheltered, 2) * judged)
        if on_host(sheltered) and torch.equal(before, sheltered):
            break
    return sheltered


@kernel
def _travelling_loops(soft: np.ndarray, marks: np.ndarray) -> np.ndarray:
    found = np.zeros(len(marks), np.bool_)
    for number in range(len(marks)):
        y, x = divmod(marks[number], soft.shape[2])
        for near in (1, 2):  # the places of -1 and 1. Opposite is 3 - near, and twice as far is near + 2
            cost, down, across = _best_match(soft[0], y, x, soft[near], y, x, LONGEST_STEP)
            if cost < SAME:
                behind = _best_match(soft[0], y, x, soft[3 - near], y - down, x - across, SWERVE)[0]
                ahead = _best_match(soft[0], y, x, soft[near + 2], y + 2 * down, x + 2 * across, SWERVE)[0]
                found[number] |= min(behind, ahead) < SAME
    return found


@kernel
def _best_match(
    own: np.ndarray, y: int, x: int, other: np.ndarray, row: int, column: int, radius: int
) -> tuple[float, int, int]:
    """The least cost of the mark at `y` and `x` within `radius` of `row` and `column`, and its step from there."""
    (template, inside), side = _square(own, y, x, TEMPLATE_RADIUS), 2 * (radius + TEMPLATE_RADIUS) + 1
    area, seen = _square(other, row, column, radius + TEMPLATE_RADIUS)
    costs, energy = np.zeros(2 * radius * (side + 1) + 1, f32), dot(template, template) + f32(1e-6)
    _add_squares(template, inside, area, side, costs)
    if total(seen) < len(seen):
        unseen, squares = np.zeros_like(costs), np.empty_like(template)
        for at in range(len(template)):
            squares[at] = template[at] * template[at]
        _add_squares(np.ones_like(template), squares, seen, side, unseen)
        for at in range(len(costs)):
            costs[at] += energy * (unseen[at] / energy) ** UNSEEN_POWER - unseen[at]
    best = 0
    for down in range(2 * radius + 1):
        for at in range(down * side, down * side + 2 * radius + 1):
            if costs[at] < costs[best]:
                best = at
    least, down, across = costs[best], best // side, best % side
    for place, step in ((down, side), (across, 1)):
        if 0 < place < 2 * radius:
            before, after = costs[best - step] - costs[best], costs[best + step] - costs[best]
            least -= (before - after) ** 2 / (8 * (before + after) + 1e-9)
    return (least + 1e-6) / energy, down - radius, across - radius


@kernel
def _square(image: np.ndarray, y: int, x: int, radius: int) -> tuple[np.ndarray, np.ndarray]:
    """Flat: the values around `y` and `x`, and 1 for those inside the image. Both are zero outside it."""
    (height, width), side = image.shape, 2 * radius + 1
    values, inside, left = np.zeros(side * side, f32), np.zeros(side * side, f32), max(x - radius, 0)
    for row in range(max(y - radius, 0), min(y + radius + 1, height)):
        first, line = (row - y + radius) * side + left - x + radius, image[row, left:]
        for at in range(min(x + radius + 1, width) - left):
            values[np.uint64(first + at)], inside[np.uint64(first + at)] = line[at], 1
    return values, inside


@kernel
def _add_squares(template: np.ndarray, weights: np.ndarray, area: np.ndarray, side: int, sums: np.ndarray) -> None:
    """Adds the weighted squared differences of `template` from each place in `area`, whose rows are `side` long."""
    for row in range(TEMPLATE_SIDE):
        values, shares, line = template[row * TEMPLATE_SIDE :], weights[row * TEMPLATE_SIDE :], area[row * side :]
        for at in range(len(sums)):
            added = ZERO
            for step in range(TEMPLATE_SIDE):
                difference = line[at + step] - values[step]
                added += shares[step] * difference * difference
            sums[at] += added


@twin(_travelling_loops)
def _travelling(soft: Tensor, marks: Tensor) -> Tensor:
    """Whether each of the `marks`, flat indices in the first of the five pictures, is in two more of them."""
    own, *others = soft.split(1)
    by_offset = dict(zip(OFFSETS, others, strict=True))
    centres = torch.stack([marks // own.shape[2], marks % own.shape[2]])
    frame = torch.ones_like(own)
    template, inside = (_around(image, centres, TEMPLATE_RADIUS) for image in (own, frame))

    def best_match(offset: int, step: Tensor, radius: int) -> tuple[Tensor, Tensor]:
        area, seen = (_around(image, centres + step, radius + TEMPLATE_RADIUS) for image in (by_offset[offset], frame))
        cost, place = _least(_costs(template, inside, area, seen))
        return cost, place - radius

    found = torch.zeros_like(marks, dtype=torch.bool)
    for side in (-1, 1):
        cost, step = best_match(side, torch.zeros_like(centres), LONGEST_STEP)
        third = torch.minimum(best_match(-side, -step, SWERVE)[0], best_match(2 * side, 2 * step, SWERVE)[0])
        found |= torch.maximum(cost, third) < SAME
    return found


def _least(costs: Tensor) -> tuple[Tensor, Tensor]:
    """The least of each mark's `costs`, and its row and column. A parabola each way finds it between the cells."""
    side, flat = costs.shape[1], costs.flatten(1)
    best, at = flat.min(1)
    least, places = best, torch.stack([at // side, at % side])
    for place, step in zip(places, (side, 1), strict=True):
        inner = (place > 0) & (place < side - 1)
        before, after = (flat.gather(1, (at + way * step * inner)[:, None])[:, 0] - best for way in (-1, 1))
        least = least - (before - after) ** 2 / (8 * (before + after) + 1e-9)
    return least, places


def _around(image: Tensor, centres: Tensor, radius: int) -> Tensor:
    """(marks, side, side): `image` (1, h, w) around each row and column of `centres`, and zero outside it."""
    height, width = size_of(image)
    within = torch.arange(1 - radius, radius + 2, device=image.device)
    y, x = (centres[0, :, None] + within).clamp_(0, height + 1), (centres[1, :, None] + within).clamp_(0, width + 1)
    return functional.pad(image, (1, 1, 1, 1)).take((y * (width + 2))[:, :, None] + x[:, None, :])


def _costs(template: Tensor, inside: Tensor, area: Tensor, seen: Tensor) -> Tensor:
    """The squared difference between each template and every place in its area, over the template's energy."""
    squares = template.square()
    energy = squares.sum((1, 2), keepdim=True) + 1e-6
    kernels = torch.cat([-2 * template, inside, squares])[:, None]
    areas = torch.cat([area, area * area, 1 - seen])[None].contiguous(memory_format=torch.channels_last)
    products, others, unseen = functional.conv2d(areas, kernels, groups=len(kernels))[0].unflatten(0, (3, -1)) / energy
    return products + others + 1 - unseen + unseen**UNSEEN_POWER
