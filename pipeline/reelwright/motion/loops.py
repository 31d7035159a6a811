"""The CPU twins of what `warp` offers, and the pieces that other twins build on. Images are (C, H, W)."""

import numpy as np

from reelwright.compiled import HALF, ONE, QUARTER, ZERO, clamp, f32, inlined, kernel
from reelwright.lanes import LANES, load, load_pairs, store

# Positions are looked up this many at a time, which keeps their weights in the first cache.
RUN = 512


@inlined
def locate(x: np.ndarray, y: np.ndarray, height: int, width: int, corners: np.ndarray, shares: np.ndarray) -> None:
    """For each position the flat index of the pixel above and left of it, and the `shares` (2, n) of the next ones."""
    right, bottom = f32(width - 1), f32(height - 1)
    last_left, last_top = max(right - ONE, ZERO), max(bottom - ONE, ZERO)
    last = np.uint32(max(height - 2, 0) * width + max(width - 2, 0))
    across, down = shares[0], shares[1]
    for at in range(len(x)):
        column, row = clamp(x[at], ZERO, right), clamp(y[at], ZERO, bottom)
        left, top = np.floor(min(column, last_left)), np.floor(min(row, last_top))
        corners[at] = min(np.uint32(np.int32(top) * width + np.int32(left)), last)
        across[at], down[at] = column - left, row - top


@inlined
def read(plane: np.ndarray, corners: np.ndarray, shares: np.ndarray, found: np.ndarray) -> None:
    """Fills `found` with the plane's values at the positions that `locate` was given."""
    height, width = plane.shape
    flat, across, down = plane.ravel(), shares[0], shares[1]
    beside, below = np.uint64(width > 1), np.uint64(width * (height > 1))
    in_lanes = len(found) // LANES * LANES if width > 1 else 0
    for at in range(0, in_lanes, LANES):
        (a, b), (c, d) = load_pairs(flat, corners, at, 0), load_pairs(flat, corners, at, below)
        uppers, lowers = a + load(across, at) * (b - a), c + load(across, at) * (d - c)
        store(found, at, uppers + load(down, at) * (lowers - uppers))
    for at in range(in_lanes, len(found)):
        corner = np.uint64(corners[at])
        upper, lower = f32(flat[corner]), f32(flat[corner + below])
        upper += across[at] * (f32(flat[corner + beside]) - upper)
        lower += across[at] * (f32(flat[corner + below + beside]) - lower)
        found[at] = upper + down[at] * (lower - upper)


@kernel
def sample(image: np.ndarray, positions: np.ndarray) -> np.ndarray:
    planes, height, width = image.shape
    x, y = positions[0].ravel(), positions[1].ravel()
    result = np.empty((planes, positions.shape[1], positions.shape[2]), f32)
    corners, shares = np.empty(RUN, np.uint32), np.empty((2, RUN), f32)
    for start in range(0, len(x), RUN):
        locate(x[start : start + RUN], y[start : start + RUN], height, width, corners, shares)
        for plane in range(planes):
            read(image[plane], corners, shares, result[plane].ravel()[start : start + RUN])
    return result


@kernel
def box_blur(image: np.ndarray, radius: int) -> np.ndarray:
    planes, height, width = image.shape
    result = np.zeros((planes, height, width), f32)
    line = np.empty(width + 2 * radius, f32)
    inner, share = line[radius:], 1 / (2 * radius + 1) ** 2
    for plane in range(planes):
        sums = np.zeros(width)  # in float32 a running sum would leave a trail
        for y in range(-radius - 1, radius):
            entering = image[plane, min(max(y, 0), height - 1)]
            for x in range(width):
                sums[x] += entering[x]
        for y in range(height):
            entering, leaving = image[plane, min(y + radius, height - 1)], image[plane, max(y - radius - 1, 0)]
            for x in range(width):
                sums[x] += np.float64(entering[x]) - leaving[x]
                inner[x] = sums[x] * share
            for x in range(radius):
                line[x], inner[width + x] = inner[0], inner[width - 1]
            row = result[plane, y]
            for x in range(width):
                row[x] = line[x]
            for shift in range(radius):
                one, other = line[2 * shift + 1 :], line[2 * shift + 2 :]
                for x in range(width):
                    row[x] += one[x] + other[x]
    return result


def shrink(image: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """The mean over each larger pixel's area, from samples of any type."""
    result = np.empty((len(image), rows, columns), f32)
    for plane in range(len(image)):
        _shrink_plane(image[plane], result[plane])
    return result


@kernel
def _shrink_plane(plane: np.ndarray, result: np.ndarray) -> None:
    (height, width), (rows, columns) = plane.shape, result.shape
    tall, wide, sums = height / rows, width / columns, np.empty(width + 1, f32)
    whole = width // columns if width % columns == 0 else 0
    for row in range(rows):
        for x in range(width + 1):
            sums[x] = 0
        for y in range(int(row * tall), min(int(np.ceil((row + 1) * tall)), height)):
            share, line = f32((min(y + 1, (row + 1) * tall) - max(y, row * tall)) / (tall * wide)), plane[y]
            for x in range(width):
                sums[x] += share * f32(line[x])
        if whole:
            _sum_runs(sums, whole, result[row])
            continue
        for column in range(columns):
            left, right = column * wide, (column + 1) * wide
            first, last = int(left), int(right)
            total = f32(right - last) * sums[last] - f32(left - first) * sums[first]
            for at in range(np.uint64(first), np.uint64(last)):
                total += sums[at]
            result[row, column] = total


@inlined
def _sum_runs(line: np.ndarray, run: int, sums: np.ndarray) -> None:
    """The usual lengths are spelt out, because only those loops get vectors."""
    if run == 2:
        _sum_runs_of(line, 2, sums)
    elif run == 3:
        _sum_runs_of(line, 3, sums)
    elif run == 4:
        _sum_runs_of(line, 4, sums)
    else:
        _sum_runs_of(line, run, sums)


@inlined
def _sum_runs_of(line: np.ndarray, run: int, sums: np.ndarray) -> None:
    for x in range(len(sums)):
        total = line[np.uint64(run * x)]
        for step in range(1, run):
            total += line[np.uint64(run * x + step)]
        sums[x] = total


@kernel
def stretch(image: np.ndarray, rows: int, columns: int, row_step: float, column_step: float) -> np.ndarray:
    planes, height, width = image.shape
    lefts, across = np.empty(columns, np.uint32), np.empty(columns, f32)
    for x in range(columns):
        place = min(max((x + 0.5) * column_step - 0.5, 0), width - 1)
        lefts[x], across[x] = int(place), place - int(place)
    result, wide = np.empty((planes, rows, columns), f32), np.empty((height, columns), f32)
    last = np.uint32(width - 1)
    for plane in range(planes):
        for y in range(height):
            line, row = image[plane, y], wide[y]
            for x in range(columns):
                left = line[lefts[x]]
                row[x] = left + across[x] * (line[min(np.uint32(lefts[x] + 1), last)] - left)
        for y in range(rows):
            place = min(max((y + 0.5) * row_step - 0.5, 0), height - 1)
            upper, lower, down = wide[int(place)], wide[min(int(place) + 1, height - 1)], f32(place - int(place))
            row = result[plane, y]
            for x in range(columns):
                row[x] = upper[x] + down * (lower[x] - upper[x])
    return result


@inlined
def doubled_row(plane: np.ndarray, y: int, line: np.ndarray, row: np.ndarray) -> None:
    """Fills `row` with that row of the plane at twice its size. `line` is room for the plane's width and two more."""
    height, width = plane.shape
    near, far = plane[y // 2], plane[min(max(y // 2 + y % 2 * 2 - 1, 0), height - 1)]
    for x in range(width):
        line[x + 1] = near[x] + QUARTER * (far[x] - near[x])
    line[0], line[width + 1] = line[1], line[width]
    for x in range(width):
        row[2 * x] = line[x + 1] + QUARTER * (line[x] - line[x + 1])
        row[2 * x + 1] = line[x + 1] + QUARTER * (line[x + 2] - line[x + 1])


@kernel
def dilate(image: np.ndarray, radius: int) -> np.ndarray:
    planes, height, width = image.shape
    result, line = np.empty((planes, height, width), f32), np.empty(width + 2 * radius, f32)
    inner = line[radius:]
    for plane in range(planes):
        for y in range(height):
            own, row = image[plane, y], result[plane, y]
            for x in range(width):
                inner[x] = own[x]
            for shift in range(1, radius + 1):
                above, below = image[plane, max(y - shift, 0)], image[plane, min(y + shift, height - 1)]
                for x in range(width):
                    inner[x] = max(inner[x], above[x], below[x])
            for x in range(radius):
                line[x], inner[width + x] = inner[0], inner[width - 1]
            for x in range(width):
                row[x] = line[x]
            for shift in range(radius):
                one, other = line[2 * shift + 1 :], line[2 * shift + 2 :]
                for x in range(width):
                    row[x] = max(row[x], one[x], other[x])
    return result


@kernel
def warp(image: np.ndarray, flow: np.ndarray) -> np.ndarray:
    (planes, height, width), (_, rows, columns) = image.shape, flow.shape
    result, x, y = np.empty((planes, rows, columns), f32), np.empty(columns, f32), np.empty(columns, f32)
    corners, shares = np.empty(columns, np.uint32), np.empty((2, columns), f32)
    for row in range(rows):
        across, down = flow[0, row], flow[1, row]
        for at in range(columns):
            x[at], y[at] = across[at] + f32(np.int32(at)), down[at] + f32(row)
        locate(x, y, height, width, corners, shares)
        for plane in range(planes):
            read(image[plane], corners, shares, result[plane, row])
    return result


@kernel
def fill_in(values: np.ndarray, trust: np.ndarray) -> np.ndarray:
    planes, height, width = values.shape
    levels, weight = [np.empty((planes + 1, height, width), f32)], trust.ravel()
    for plane in range(planes):
        weighted, own, kept = levels[0][plane].ravel(), values[plane].ravel(), levels[0][planes].ravel()
        for at in range(len(weight)):
            weighted[at], kept[at] = own[at] * weight[at], weight[at]
    while min(levels[-1].shape[1], levels[-1].shape[2]) >= 4:
        levels.append(_pushed(levels[-1]))
    level = levels.pop()
    result = np.empty((planes, level.shape[1], level.shape[2]), f32)
    for plane in range(planes):
        result[plane] = level[plane].sum() / (level[planes].sum() + 1e-6)
    while levels:
        level = levels.pop()
        result = _enlarged(result, level.shape[1], level.shape[2])
        for plane in range(planes):
            filled, total, weight = result[plane].ravel(), level[plane].ravel(), level[planes].ravel()
            for at in range(len(filled)):
                filled[at] = total[at] + (ONE - weight[at]) * filled[at]
    return result


@kernel
def _enlarged(image: np.ndarray, rows: int, columns: int) -> np.ndarray:
    planes, height, width = image.shape
    if rows != 2 * height or columns != 2 * width:
        return stretch(image, rows, columns, height / rows, width / columns)
    result, line = np.empty((planes, rows, columns), f32), np.empty(width + 2, f32)
    for plane in range(planes):
        for y in range(rows):
            doubled_row(image[plane], y, line, result[plane, y])
    return result


@kernel
def _pushed(level: np.ndarray) -> np.ndarray:
    planes, rows, columns = len(level), level.shape[1] // 2, level.shape[2] // 2
    result = np.empty((planes, rows, columns), f32)
    for y in range(rows):
        for plane in range(planes):
            upper, lower, row = level[plane, 2 * y], level[plane, 2 * y + 1], result[plane, y]
            for x in range(columns):
                row[x] = QUARTER * (upper[2 * x] + upper[2 * x + 1] + lower[2 * x] + lower[2 * x + 1])
        weight = result[planes - 1, y]
        for plane in range(planes):
            row = result[plane, y]
            for x in range(columns):
                row[x] /= max(weight[x], HALF)
    return result
