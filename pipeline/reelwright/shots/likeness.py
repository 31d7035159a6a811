"""How unlike two frames are, once flicker, dirt and motion are allowed for."""

from dataclasses import dataclass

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
# Frames this alike without a search for motion are in one shot, and most frames are.
PLAINLY_ALIKE = 0.12
# The energy of a pattern is near 0.6 where there is a picture. This much stands in for a blank.
BLANK_ENERGY = 0.05


@dataclass(frozen=True)
class Pattern:
    """A thumbnail with its local brightness and contrast taken out."""

    values: np.ndarray
    energy: float


def pattern(thumbnail: np.ndarray, picture: tuple[slice, slice]) -> Pattern:
    """Only `picture` counts: the edge of a border is the same on both sides of a cut."""
    window = (LOCAL_SPAN, LOCAL_SPAN)
    detail = cv2.medianBlur(thumbnail, 3)[picture].astype(np.float32)
    detail -= cv2.blur(detail, window)
    power = cv2.blur(detail * detail, window)
    values = np.zeros(THUMBNAIL, np.float32)
    values[picture] = detail / cv2.sqrt(power + (CONTRAST_FLOOR * cv2.mean(power)[0] + BLANK_CONTRAST**2))
    return Pattern(values, cv2.norm(values, cv2.NORM_L2SQR) / values.size)


def unlikeness(first: Pattern, second: Pattern) -> float:
    """0 for the same picture, about 0.5 or more for unrelated ones."""
    scale = first.values.size * (first.energy + second.energy + BLANK_ENERGY)
    in_place = cv2.norm(first.values, second.values, cv2.NORM_L2SQR) / scale
    if in_place < PLAINLY_ALIKE:
        return in_place
    return max(_moved_distance(first.values, second.values), _moved_distance(second.values, first.values)) / scale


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
