"""How the whole picture moves from one frame to the next, to a few hundredths of a pixel.

A move is four numbers, all in pixels of the guide: x, y, and the turn and the growth at a radius of `Guide.radius`.
"""

from dataclasses import dataclass

import cv2
import numpy as np

# Points are tracked on about this many pixels whatever the frame size.
GUIDE_PIXELS = 120_000
GRID = (14, 18)
PATCH = 15
LEVELS = 3
# In units. Keeps the logarithm from turning the noise of deep shadows into texture.
SHADOW_FLOOR = 0.1
# In guide pixels: flicker is smooth at this scale.
LOCAL_SPAN = 21
# Codes of the guide for a change of e in brightness.
GUIDE_GAIN = 250
# OpenCV's measure of a patch's texture, below which it cannot be tracked.
LEAST_TEXTURE = 1e-3
# Mismatch of a tracked patch, as a share of its contrast. Above this it is only grain, or dirt, or was covered up.
WORST_MATCH = 0.8
FEWEST_POINTS = 12
# In guide pixels: a fit closes in on the points that agree with it until they are this near.
CLOSEST_AGREEMENT = 0.08
# In guide pixels. Where the best points disagree by more, there is no one move of the whole picture.
WORST_AGREEMENT = 1.0


@dataclass(frozen=True)
class Guide:
    """A picture with its flicker divided out, and the points that are tracked in it."""

    image: np.ndarray
    points: np.ndarray
    """(n, 2): x and y."""
    contrast: np.ndarray
    """(n, 1): of each point's patch, in the image's codes."""

    @property
    def radius(self) -> float:
        return float(np.hypot(*self.image.shape)) / 4


def make_guide(luma: np.ndarray) -> Guide:
    height, width = luma.shape
    factor = max(round(np.sqrt(luma.size / GUIDE_PIXELS)), 1)
    height, width = max(height // factor, 1), max(width // factor, 1)
    small = cv2.resize(luma[: height * factor, : width * factor], (width, height), interpolation=cv2.INTER_AREA)
    logarithm = cv2.log(np.maximum(cv2.GaussianBlur(small, (3, 3), 0.7), 0) + SHADOW_FLOOR)
    detail = logarithm - cv2.blur(logarithm, (LOCAL_SPAN, LOCAL_SPAN))
    columns, rows = (
        np.linspace(PATCH // 2, side - 1 - PATCH // 2, count) for side, count in ((width, GRID[1]), (height, GRID[0]))
    )
    points = np.stack(np.meshgrid(columns, rows), axis=-1).reshape(-1, 2).round().astype(np.float32)
    image = (detail * GUIDE_GAIN + 128.5).clip(0, 255).astype(np.uint8)
    contrast = cv2.blur(np.abs(image - np.float32(128)), (PATCH, PATCH))
    x, y = points.astype(int).T
    return Guide(image, points, contrast[y.clip(0, height - 1), x.clip(0, width - 1), None])


def track(own: Guide, other: Guide) -> np.ndarray:
    """(n, 2): how far each point moves on its way to `other`, or NaN where it is lost."""
    if min(own.image.shape) < 2 * PATCH:
        return np.full(own.points.shape, np.nan)
    landed, found, mismatch = cv2.calcOpticalFlowPyrLK(
        own.image,
        other.image,
        own.points,
        None,
        winSize=(PATCH, PATCH),
        maxLevel=LEVELS,
        minEigThreshold=LEAST_TEXTURE,
        criteria=(cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 10, 0.01),
    )
    matched = found.astype(bool) & (mismatch < WORST_MATCH * own.contrast)
    return np.where(matched, landed - own.points, np.nan).astype(np.float64)


def common_move(guide: Guide, moves: np.ndarray) -> np.ndarray:
    """The move that the largest group of points agrees on, or NaN if there is none."""
    found = np.isfinite(moves[:, 0])
    if found.sum() < FEWEST_POINTS:
        return np.full(4, np.nan)
    height, width = guide.image.shape
    # As complex numbers, a shift is a sum and a turn with growth is a product.
    places = (guide.points[found] - ((width - 1) / 2, (height - 1) / 2)) @ (1, 1j) / guide.radius
    shifts = moves[found] @ (1, 1j)
    shift, turn = np.median(shifts.real) + 1j * np.median(shifts.imag), 0j
    for share in (0.7, 0.6, 0.5, 0.5, 0.4, 0.4, 0.3, 0.3):
        misses = np.abs(shifts - shift - turn * places)
        agreement = max(np.partition(misses, int(share * len(misses)))[int(share * len(misses))], CLOSEST_AGREEMENT)
        weights = (1 + (misses / (1.5 * agreement)) ** 2) ** -2
        weights /= weights.sum()
        centred = places - weights @ places
        turn = weights @ (shifts * centred.conj()) / (weights @ np.abs(centred) ** 2 + 1e-3)
        shift = weights @ (shifts - turn * places)
    return (
        np.array([shift.real, shift.imag, turn.imag, turn.real]) if agreement < WORST_AGREEMENT else np.full(4, np.nan)
    )
