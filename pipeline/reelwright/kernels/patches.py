"""The inner loop of the patch flow. With torch's own sampling, a whole run at SD takes about a third longer."""

import numpy as np

from reelwright.kernels.compiler import compiled

f32, index = np.float32, np.uint64
SIDE = 8
AREA = SIDE * SIDE
ROW = np.dtype([("pixels", f32, SIDE)])
"""A patch's row as one item, which is copied in one move. That leaves a single long loop, which is vectorised."""


def misfits(own: np.ndarray, stride: int, bordered: np.ndarray, corners: np.ndarray, outlier: float) -> np.ndarray:
    copies = np.empty((5, AREA + SIDE), f32)
    return _misfits(_rows(own), stride, _rows(bordered), corners, f32(outlier), copies, copies.view(ROW))


def _rows(images: np.ndarray) -> np.ndarray:
    """A view with the `ROW` that begins at each pixel."""
    return np.ndarray((*images.shape[:-1], images.shape[-1] - SIDE + 1), ROW, images.data, strides=images.strides)


@compiled
def _misfits(
    own: np.ndarray,
    stride: int,
    bordered: np.ndarray,
    corners: np.ndarray,
    limit: np.float32,
    copies: np.ndarray,
    rows: np.ndarray,
) -> np.ndarray:
    """The `copies` take a patch's three planes, what lies under it, and what lies a pixel to the right of that."""
    count, choices, _, lines, columns = corners.shape
    result = np.empty((count, choices, 3, lines, columns), f32)
    for image, line, column in np.ndindex(count, lines, columns):
        for plane in range(3):
            for row in range(SIDE):
                rows[plane, row] = own[image, plane, index(line * stride + row), index(column * stride)]
        for choice in range(choices):
            x, y = corners[image, choice, 0, line, column], corners[image, choice, 1, line, column]
            left, top = np.int32(x), np.int32(y)
            right, lower = x - f32(left), y - f32(top)
            for row in range(SIDE + 1):
                rows[3, row] = bordered[image, index(top + row), index(left)]
                rows[4, row] = bordered[image, index(top + row), index(left + 1)]
            squares = across = down = f32(0)
            for pixel in range(AREA):
                above = copies[3, pixel] + right * (copies[4, pixel] - copies[3, pixel])
                below = copies[3, pixel + SIDE] + right * (copies[4, pixel + SIDE] - copies[3, pixel + SIDE])
                difference = min(max(above + lower * (below - above) - copies[0, pixel], -limit), limit)
                squares += difference * difference
                across += difference * copies[1, pixel]
                down += difference * copies[2, pixel]
            found = result[image, choice, :, line, column]
            found[0], found[1], found[2] = squares, across, down
    return result
