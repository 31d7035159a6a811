"""The inner loop of the patch flow. With torch's own sampling, a whole run at SD takes about a third longer."""

import numpy as np

from reelwright.kernels.compiler import compiled

f32, index = np.float32, np.uint64
SIDE = 8
AREA = SIDE * SIDE


@compiled
def misfits(patches: np.ndarray, bordered: np.ndarray, corners: np.ndarray, outlier: float) -> np.ndarray:
    count, choices, _, places = corners.shape
    result, found, limit = np.empty((count, choices, 3, places), f32), np.empty(AREA, f32), f32(outlier)
    line, rows = index(bordered.shape[2]), np.empty(AREA + SIDE, f32)
    for image in range(count):
        flat = bordered[image].ravel()
        for place in range(places):
            for choice in range(choices):
                x, y = corners[image, choice, 0, place], corners[image, choice, 1, place]
                left, top = np.int32(x), np.int32(y)
                right, lower, at = x - f32(left), y - f32(top), index(top) * line + index(left)
                for row in range(SIDE + 1):
                    first = at + index(row) * line
                    for column in range(SIDE):
                        here = flat[first + index(column)]
                        rows[row * SIDE + column] = here + right * (flat[first + index(column + 1)] - here)
                for pixel in range(AREA):
                    found[pixel] = rows[pixel] + lower * (rows[pixel + SIDE] - rows[pixel])
                squares = across = down = f32(0)
                for pixel in range(AREA):
                    difference = min(max(found[pixel] - patches[image, place, 0, pixel], -limit), limit)
                    squares += difference * difference
                    across += difference * patches[image, place, 1, pixel]
                    down += difference * patches[image, place, 2, pixel]
                result[image, choice, 0, place], result[image, choice, 1, place] = squares, across
                result[image, choice, 2, place] = down
    return result
