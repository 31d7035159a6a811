"""A frame as 8-bit grey, which is all that the survey looks at, and quick ways to shrink it."""

import cv2
import numpy as np

from reelwright.pixels import PixelFormat, Planes
from reelwright.stages.units import WORKING_GAMMA

# Blocks and thumbnails need a few pixels each. Smaller frames are enlarged by repeating pixels.
SMALLEST_SIDE = 8


def grey(planes: Planes, format: PixelFormat) -> np.ndarray:
    """Luma, or green, in the format's own range. 8-bit samples are not copied."""
    plane = planes[1 if format.family == "rgb" else 0]
    if format.floating or format.linear:
        light = (np.nan_to_num(plane) if format.floating else plane / np.float32(format.peak)).clip(0, 1)
        plane = cv2.convertScaleAbs(cv2.pow(light, 1 / WORKING_GAMMA) if format.linear else light, alpha=255)
    elif format.bits > 8:
        plane = cv2.convertScaleAbs(plane, alpha=2.0 ** (8 - format.bits))
    if min(plane.shape) < SMALLEST_SIDE:
        plane = np.pad(plane, [(0, max(SMALLEST_SIDE - side, 0)) for side in plane.shape], mode="edge")
    return plane


def grey_level(format: PixelFormat, share: float) -> float:
    """The value of `grey` at that share of the way from black to white."""
    return 255 * share if format.full_range or format.floating else 16 + 219 * share


def shrink(image: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """Block means, `size` rows by columns. Halving first is several times as fast as one large step."""
    while image.shape[0] >= 2 * size[0] and image.shape[1] >= 2 * size[1]:
        rows, columns = image.shape[0] // 2, image.shape[1] // 2
        image = cv2.resize(image[: 2 * rows, : 2 * columns], (columns, rows), interpolation=cv2.INTER_AREA)
    return cv2.resize(image, size[::-1], interpolation=cv2.INTER_AREA)
