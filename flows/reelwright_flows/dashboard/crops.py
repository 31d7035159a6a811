"""A repair from close by: the previous frame, the source, the master and the next frame, side by side."""

from collections.abc import Sequence

import cv2
import numpy as np

from reelwright_flows.dashboard.rectangles import Rectangle

# Pixels. The least shows what a speck lies on; the most bounds the picture of a splice.
LEAST_SIDE, MOST_SIDE = 48, 192
# The crop is this many times as large as the repair, but adds no more than so many pixels.
SURROUNDINGS, MOST_MARGIN = 2.5, 48


def square_around(repair: Rectangle, longest: int) -> Rectangle:
    """In a frame whose longer side is `longest`. It may reach beyond the frame."""
    length = min(max(repair.width, repair.height), longest)
    side = max(min(round(SURROUNDINGS * length), length + MOST_MARGIN), LEAST_SIDE)
    return Rectangle(repair.left + (repair.width - side) // 2, repair.top + (repair.height - side) // 2, side, side)


def strip(images: Sequence[np.ndarray], square: Rectangle) -> bytes:
    """A PNG of the same square of each RGB image. Beyond the frame it is black."""
    left, top, side, _ = square
    shift, size = np.array([[1, 0, -left], [0, 1, -top]], float), (min(side, MOST_SIDE),) * 2
    crops = (cv2.warpAffine(image, shift, (side, side), flags=cv2.INTER_NEAREST) for image in images)
    joined = np.hstack([cv2.resize(crop, size, interpolation=cv2.INTER_AREA) for crop in crops])
    return cv2.imencode(".png", joined[..., ::-1])[1].tobytes()
