"""Rotation and mirroring, as FFmpeg's display matrix and as the codes 1 to 8 of TIFF and Exif."""

import numpy as np

_ONE = 1 << 16
# A matrix's a, b, c and d, which take (x, y) to (ax + cy, bx + dy).
_TERMS = {
    1: (1, 0, 0, 1),
    2: (-1, 0, 0, 1),
    3: (-1, 0, 0, -1),
    4: (1, 0, 0, -1),
    5: (0, 1, 1, 0),
    6: (0, 1, -1, 0),
    7: (0, -1, -1, 0),
    8: (0, -1, 1, 0),
}

Matrix = tuple[int, ...]


def matrix_of(code: int) -> Matrix:
    """Empty for upright frames, and for codes that mean nothing."""
    if code == 1 or code not in _TERMS:
        return ()
    a, b, c, d = (term * _ONE for term in _TERMS[code])
    return a, b, 0, c, d, 0, 0, 0, 1 << 30


def code_of(matrix: Matrix) -> int:
    """The nearest of the eight."""
    return max(_TERMS, key=lambda code: np.dot(_TERMS[code], [*matrix[:2], *matrix[3:5]])) if matrix else 1


def is_oblique(matrix: Matrix) -> bool:
    return bool(matrix) and min(map(abs, matrix[:2])) > _ONE // 1000


def on_its_side(matrix: Matrix) -> bool:
    return code_of(matrix) > 4


def upright(image: np.ndarray, matrix: Matrix) -> np.ndarray:
    """An (H, W) or (H, W, C) image as it is meant to be shown."""
    a, b, c, d = _TERMS[code_of(matrix)]
    image = image.swapaxes(0, 1) if b else image
    return np.ascontiguousarray(image[:: b or d, :: c or a])
