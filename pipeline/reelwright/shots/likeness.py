"""How unlike two frames are, once flicker, dirt and motion are allowed for."""

from dataclasses import dataclass, replace

import cv2
import numpy as np

THUMBNAIL = (48, 64)
# Brightness that varies more slowly than this many thumbnail pixels may be flicker.
LOCAL_SPAN = 13
# Contrast, in grey levels, below which a patch is blank and its pattern is only grain.
BLANK_CONTRAST = 1.5
# Weak patches are not raised to full contrast: this share of the frame's contrast is added to each.
CONTRAST_FLOOR = 0.3
BLOCK = 16
SEARCH = 8
# Frames this alike are in one shot, so the search for a better match stops there.
PLAINLY_ALIKE = 0.25
# The energy of a pattern is near 0.6 where there is a picture. This much stands in for a blank.
BLANK_ENERGY = 0.05
# Share of the frame that a matte leaves open. Less than this is the lettering of a title or a lamp at night.
SMALLEST_OPENING = 0.2


@dataclass(frozen=True)
class Pattern:
    """A thumbnail with its local brightness and contrast taken out."""

    values: np.ndarray
    energy: float
    opening: "Pattern | None" = None
    """The same without the rim of what may be a matte."""


def pattern(thumbnail: np.ndarray, picture: tuple[slice, slice], black: float) -> Pattern:
    """Only `picture` counts: the edge of a border or a matte is the same on both sides of a cut."""
    levels = cv2.medianBlur(thumbnail, 3)[picture].astype(np.float32)
    whole = _normalised(levels - _local_mean(levels), picture)
    if max(levels[0, 0], levels[0, -1], levels[-1, 0], levels[-1, -1]) > black:
        return whole
    lit = cv2.erode((levels > black).astype(np.float32), np.ones((5, 5), np.uint8))
    if lit.mean() < SMALLEST_OPENING:
        return whole
    detail = lit * (levels - _local_mean(levels * lit) / (_local_mean(lit) + 1e-6))
    return replace(whole, opening=_normalised(detail, picture))


def _local_mean(image: np.ndarray) -> np.ndarray:
    return cv2.blur(image, (LOCAL_SPAN, LOCAL_SPAN))


def _normalised(detail: np.ndarray, picture: tuple[slice, slice]) -> Pattern:
    power = _local_mean(detail * detail)
    values = np.zeros(THUMBNAIL, np.float32)
    values[picture] = detail / cv2.sqrt(power + (CONTRAST_FLOOR * cv2.mean(power)[0] + BLANK_CONTRAST**2))
    return Pattern(values, cv2.norm(values, cv2.NORM_L2SQR) / values.size)


def unlikeness(first: Pattern, second: Pattern) -> float:
    """0 for the same picture, about 0.5 or more for unrelated ones."""
    if first.opening and second.opening:
        first, second = first.opening, second.opening
    scale = first.values.size * (first.energy + second.energy + BLANK_ENERGY)
    in_place = cv2.norm(first.values, second.values, cv2.NORM_L2SQR) / scale
    if in_place < PLAINLY_ALIKE:
        return in_place
    # A blank is matched well by any quiet part of a picture, so the search starts from the fuller of the two.
    fuller, emptier = (first, second) if first.energy > second.energy else (second, first)
    return _moved_distance(fuller.values, emptier.values) / scale


def _moved_distance(first: np.ndarray, second: np.ndarray) -> float:
    """The squared distance of each block of `first` from its best match nearby in `second`."""
    padded = cv2.copyMakeBorder(second, *[SEARCH] * 4, cv2.BORDER_REPLICATE)
    span = BLOCK + 2 * SEARCH
    return sum(
        cv2.minMaxLoc(
            cv2.matchTemplate(padded[y : y + span, x : x + span], first[y : y + BLOCK, x : x + BLOCK], cv2.TM_SQDIFF)
        )[0]
        for y in range(0, THUMBNAIL[0], BLOCK)
        for x in range(0, THUMBNAIL[1], BLOCK)
    )
