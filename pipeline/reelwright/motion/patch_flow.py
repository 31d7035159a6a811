"""The CPU flow back end: the inverse search of Kroeger et al., with a row of a patch in one vector register.

From coarse to fine, each patch tries its neighbours' vectors, and on small levels every short shift too. It improves
the best by Gauss-Newton steps. A pixel takes the mean of the patches over it, weighted by how well each explains it.
"""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from reelwright.compiled import ONE, QUARTER, ZERO, clamp, f32, kernel, ranked
from reelwright.lanes import LANES, Lanes, greater, lesser, load, spread, store, sum_lanes
from reelwright.motion.flow import padded_guides

# In pixels of a level: a patch, the step between two, the coarsest level's least side, and the reach beyond the frame.
SIDE, STRIDE, SMALLEST_SIDE, BORDER = LANES, 5, 12, LANES
STEPS = 3
# In pixels of a level: the side below which each patch also tries every whole shift, and how far.
SEARCHED_SIDE, SEARCH = 48, 2
# Such a shift must bring the misfit below this share, or grain would choose in plain areas.
CLEARLY_BETTER = 0.7
# In pixels. A vector this near to the best is not tried, and a step this short is the last.
SAME = 0.1
# In a plain area, such as a sky, grain would choose the vector. So a patch that strays by this many pixels from the
# median vector takes that one, unless its misfit then grows by this much.
ASTRAY, PLAIN = 0.5, 0.1
# Steps are cut short where a patch's squared gradients sum to less than this, plus its misfit.
STIFFNESS = 0.1
# In the guide's units: a pixel that differs by less than the first counts in full, and one that differs by more than
# the second counts as differing by just that. Otherwise a patch on a blotch would run off to anything as dark.
MATCHED, OUTLIER = 0.1, 0.4


class PatchFlow:
    def __call__(self, first: Tensor, second: Tensor) -> Tensor:
        height, width = first.shape[2:]
        pairs = zip(padded_guides(first, SIDE), padded_guides(second, SIDE), strict=True)
        flows = np.stack([_flow(*pair) for pair in pairs])
        return torch.from_numpy(flows[:, :, :height, :width]).to(first.device)


def _flow(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    levels = [(first, second)]
    while min(levels[-1][0].shape) >= 2 * SMALLEST_SIDE:
        levels.append((_halved(levels[-1][0]), _halved(levels[-1][1])))
    flow = np.zeros((2, 1, 1), f32)
    for own, other in reversed(levels):
        tops, lefts, bordered = _corners(own.shape[0]), _corners(own.shape[1]), _bordered(other)
        vectors = _from_coarser(flow, tops, lefts)
        _search(own, *_gradients(_bordered(own)), bordered, tops, lefts, vectors)
        flow = _densified(own, bordered, tops, lefts, vectors)
    return flow


@kernel
def _from_coarser(flow: np.ndarray, tops: np.ndarray, lefts: np.ndarray) -> np.ndarray:
    vectors = np.empty((len(tops), len(lefts), 2), f32)
    for row, top in enumerate(tops):
        for column, left in enumerate(lefts):
            y, x = min((top + SIDE // 2) // 2, flow.shape[1] - 1), min((left + SIDE // 2) // 2, flow.shape[2] - 1)
            vectors[row, column, 0], vectors[row, column, 1] = 2 * flow[0, y, x], 2 * flow[1, y, x]
    return vectors


@kernel
def _halved(image: np.ndarray) -> np.ndarray:
    """By the taps 1, 3, 3, 1: a guide is mostly fine detail, which a plain mean would fold into the coarse."""
    height, width = image.shape
    result, line = np.empty((height // 2, width // 2), f32), np.empty(width + 2, f32)
    for y in range(len(result)):
        a, b, c, d = image[max(2 * y - 1, 0)], image[2 * y], image[2 * y + 1], image[min(2 * y + 2, height - 1)]
        for x in range(width):
            line[x + 1] = a[x] + d[x] + f32(3) * (b[x] + c[x])
        line[0], line[width + 1], row = line[1], line[width], result[y]
        for x in range(len(row)):
            row[x] = f32(1 / 64) * (line[2 * x] + line[2 * x + 3] + f32(3) * (line[2 * x + 1] + line[2 * x + 2]))
    return result


@kernel
def _bordered(image: np.ndarray) -> np.ndarray:
    height, width = image.shape
    result = np.empty((height + 2 * BORDER + 1, width + 2 * BORDER + 1), f32)
    for y in range(len(result)):
        line, row = image[min(max(y - BORDER, 0), height - 1)], result[y]
        for x in range(BORDER + 1):
            row[x], row[BORDER + width + x] = line[0], line[width - 1]
        for x in range(width):
            row[BORDER + x] = line[x]
    return result


@lru_cache(maxsize=32)
def _corners(length: int) -> np.ndarray:
    """Where patches begin. The last one ends with the frame."""
    return np.minimum(np.arange(0, length - SIDE + STRIDE, STRIDE), length - SIDE)


@kernel
def _gradients(bordered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sobel's, for each pixel within the border, flattened."""
    height, width = bordered.shape[0] - 2 * BORDER - 1, bordered.shape[1] - 2 * BORDER - 1
    across, down = np.empty((height, width), f32), np.empty((height, width), f32)
    for y in range(height):
        rows = bordered[y + BORDER - 1 :]
        a, b, c = rows[0, BORDER - 1 :], rows[1, BORDER - 1 :], rows[2, BORDER - 1 :]
        for x in range(width):
            across[y, x] = f32(0.125) * (a[x + 2] - a[x] + c[x + 2] - c[x]) + QUARTER * (b[x + 2] - b[x])
            down[y, x] = f32(0.125) * (c[x] - a[x] + c[x + 2] - a[x + 2]) + QUARTER * (c[x + 1] - a[x + 1])
    return across.ravel(), down.ravel()


@kernel
def _landing(height: int, line: int, x: np.float32, y: np.float32) -> tuple[int, Lanes, Lanes]:
    """In a bordered image, the flat index at or before a patch's corner, and the shares of the next column and row."""
    x, y = clamp(x + f32(BORDER), ZERO, f32(line - SIDE - 1)), clamp(y + f32(BORDER), ZERO, f32(height - SIDE - 1))
    left, top = np.int32(x), np.int32(y)
    return int(top * line + left), spread(x - f32(left)), spread(y - f32(top))


@kernel
def _between(flat: np.ndarray, at: int, share: Lanes) -> Lanes:
    left = load(flat, at)
    return left + share * (load(flat, at + 1) - left)


@kernel
def _search(
    own: np.ndarray,
    across: np.ndarray,
    down: np.ndarray,
    other: np.ndarray,
    tops: np.ndarray,
    lefts: np.ndarray,
    vectors: np.ndarray,
) -> None:
    """Improves the patches' `vectors` (rows, columns, 2): from the top left on, and then from the bottom right."""
    width, (height, line), rows, columns = own.shape[1], other.shape, len(tops), len(lefts)
    image, target = own.ravel(), other.ravel()

    def misfit(top: int, left: int, u: np.float32, v: np.float32) -> tuple[np.float32, np.float32, np.float32]:
        """The sums of the difference's square, and of its products with the two gradients."""
        at, right, lower = _landing(height, line, f32(left) + u, f32(top) + v)
        above = _between(target, at, right)
        squares = pull_x = pull_y = spread(0)
        for y in range(SIDE):
            here, below = (top + y) * width + left, _between(target, at + (y + 1) * line, right)
            difference, above = above + lower * (below - above) - load(image, here), below
            difference = lesser(greater(difference, spread(-OUTLIER)), spread(OUTLIER))
            squares = squares + difference * difference
            pull_x, pull_y = pull_x + difference * load(across, here), pull_y + difference * load(down, here)
        return sum_lanes(squares), sum_lanes(pull_x), sum_lanes(pull_y)

    side = 2 * SEARCH + 1
    for way in (1, -1):
        for row in range(rows) if way > 0 else range(rows - 1, -1, -1):
            for column in range(columns) if way > 0 else range(columns - 1, -1, -1):
                top, left, u, v = tops[row], lefts[column], vectors[row, column, 0], vectors[row, column, 1]
                best = misfit(top, left, u, v)
                for y, x in ((row, min(max(column - way, 0), columns - 1)), (min(max(row - way, 0), rows - 1), column)):
                    next_u, next_v = vectors[y, x, 0], vectors[y, x, 1]
                    if abs(next_u - u) + abs(next_v - v) > SAME:
                        tried = misfit(top, left, next_u, next_v)
                        if tried[0] < best[0]:
                            best, u, v = tried, next_u, next_v
                from_u, from_v, bar = u, v, f32(CLEARLY_BETTER) * best[0]
                for shift in range(side * side if way > 0 and min(own.shape) < SEARCHED_SIDE else 0):
                    next_u, next_v = from_u + f32(shift % side - SEARCH), from_v + f32(shift // side - SEARCH)
                    tried = misfit(top, left, next_u, next_v)
                    if tried[0] < min(best[0], bar):
                        best, u, v = tried, next_u, next_v
                damping = f32(STIFFNESS) + best[0]
                xx, xy, yy = _inverse_structure(across, down, top * width + left, width, damping)
                for _ in range(STEPS):
                    next_u, next_v = u - xx * best[1] - xy * best[2], v - xy * best[1] - yy * best[2]
                    if abs(next_u - u) + abs(next_v - v) < SAME:
                        u, v = next_u, next_v
                        break
                    tried = misfit(top, left, next_u, next_v)
                    if tried[0] >= best[0]:
                        break
                    best, u, v = tried, next_u, next_v
                vectors[row, column, 0], vectors[row, column, 1] = u, v
    middle = rows * columns // 2
    ground_u, ground_v = ranked(vectors[:, :, 0].flatten(), middle), ranked(vectors[:, :, 1].flatten(), middle)
    for row, top in enumerate(tops):
        for column, left in enumerate(lefts):
            u, v = vectors[row, column, 0], vectors[row, column, 1]
            astray = abs(u - ground_u) + abs(v - ground_v) > ASTRAY
            if astray and misfit(top, left, ground_u, ground_v)[0] < misfit(top, left, u, v)[0] + f32(PLAIN):
                vectors[row, column, 0], vectors[row, column, 1] = ground_u, ground_v


@kernel
def _inverse_structure(
    across: np.ndarray, down: np.ndarray, corner: int, width: int, damping: np.float32
) -> tuple[np.float32, np.float32, np.float32]:
    """The xx, xy and yy of the inverse of a patch's structure tensor."""
    xs = mixed = ys = spread(0)
    for row in range(SIDE):
        x, y = load(across, corner + row * width), load(down, corner + row * width)
        xs, mixed, ys = xs + x * x, mixed + x * y, ys + y * y
    xx, xy, yy = sum_lanes(xs) + damping, sum_lanes(mixed), sum_lanes(ys) + damping
    scale = ONE / (xx * yy - xy * xy)
    return scale * yy, -scale * xy, scale * xx


@kernel
def _densified(
    own: np.ndarray, other: np.ndarray, tops: np.ndarray, lefts: np.ndarray, vectors: np.ndarray
) -> np.ndarray:
    width, (height, line), image, target = own.shape[1], other.shape, own.ravel(), other.ravel()
    sums = np.zeros((3, len(own), width), f32)
    us, vs, weights = sums[0].ravel(), sums[1].ravel(), sums[2].ravel()
    for row, top in enumerate(tops):
        for column, left in enumerate(lefts):
            u, v = vectors[row, column, 0], vectors[row, column, 1]
            at, right, lower = _landing(height, line, f32(left) + u, f32(top) + v)
            above = _between(target, at, right)
            for y in range(SIDE):
                here, below = (top + y) * width + left, _between(target, at + (y + 1) * line, right)
                difference, above = above + lower * (below - above) - load(image, here), below
                weight = spread(1) / greater(greater(difference, spread(0) - difference), spread(MATCHED))
                store(us, here, load(us, here) + weight * spread(u))
                store(vs, here, load(vs, here) + weight * spread(v))
                store(weights, here, load(weights, here) + weight)
    for at in range(len(weights)):
        us[at] /= weights[at]
        vs[at] /= weights[at]
    return sums[:2]
