"""The picture within a scan that shows the whole film: perforations, frame lines, sound track and edge print.

Perforations prove that a frame is such a scan. The picture then reaches from the middle to the first unexposed row or
column on each side, which is dark in a print and light in a negative. Sizes are shares of the frame's side.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from reelwright.shots.grey import shrink

# The longer side of the image that is searched, in pixels. A Super 8 frame line is then three of them.
SEARCHED_SIDE, SMALLEST_SIDE = 320, 64
# Every frame is searched at a film's start, and after that one in so many.
SEARCH_STEP = 8

HOLE_WIDTHS, HOLE_HEIGHTS = (0.025, 0.22), (0.025, 0.4)
# How far from the frame's edge a hole may reach, how much of its box it fills, and how far holes are out of line.
HOLE_REACH, HOLE_FILL, HOLE_SWAY = 0.3, 0.82, 0.04
# Shares of the frame's range of levels: the most that neighbouring pixels of a hole differ, how near the lightest or
# darkest it is, and how far the film between holes strays from its own level.
HOLE_FLATNESS, HOLE_LEVEL, BASE_SPREAD = 0.035, 0.12, 0.08
PLAIN_BASE = 0.55
# An unexposed line is this near the darkest level of the frame, as a share of the way to the picture's.
LINE_LEVEL = 0.45
# The share of a row or column that must be so dark. A thin line is a little askew, and dirt lies on it.
LINE_SHARE = 0.9
# The line ends where the level has come this share of the way from its own to the picture's.
LINE_END = 0.15
SHADOW_DEPTH = 0.04
# No picture is smaller, and no margin wider.
SMALLEST_PICTURE, WIDEST_MARGIN = 0.45, 0.36
# The top and bottom margins differ by no more.
OFF_CENTRE = 0.15
LEAST_CONTRAST = 12
"""Grey levels."""

NONE, HOLES, BOUNDED = 0, 1, 2
"""What a searched frame shows: no perforations, perforations alone, or a picture between frame lines too."""
UNSEARCHED = 255
# Shares of the searched frames: those that must show an overscan, and those from which it holds for every shot.
SOME_FRAMES, MOST_FRAMES = 0.3, 0.8
# Weave moves an edge this far.
WEAVE = 0.02


@dataclass(frozen=True)
class _Holes:
    left: int
    right: int
    """The columns that lie between them."""
    base: float
    """The level of the film beside them."""
    plain: bool
    """They are too many, or too well placed, to be anything else."""


def is_searched(frame: int) -> bool:
    return frame < SEARCH_STEP or frame % SEARCH_STEP == 0


def find_overscan(image: np.ndarray) -> tuple[int, list[int]]:
    """What the grey frame shows, and the pixels outside its picture at the top, left, bottom and right."""
    scale = max(max(image.shape) / SEARCHED_SIDE, 1)
    size = round(image.shape[0] / scale), round(image.shape[1] / scale)
    if min(size) < SMALLEST_SIDE or (holes := _find_holes(small := shrink(image, size))) is None:
        return NONE, [0] * 4
    found = _bounds(small, holes, holes.base), _bounds(255 - small, holes, 255 - holes.base)
    lines, _, margins = max(found, key=lambda bounds: bounds[:2])
    if lines < 2 and not holes.plain:
        return HOLES, [0] * 4
    return BOUNDED, [round(margin * image.shape[side % 2] / size[side % 2]) for side, margin in enumerate(margins)]


def is_overscan(shown: np.ndarray) -> bool:
    """Whether a film is, by what `find_overscan` says of its frames."""
    searched, perforated = np.count_nonzero(shown != UNSEARCHED), np.isin(shown, (HOLES, BOUNDED)).sum()
    return bool(perforated >= SOME_FRAMES * searched and (shown == BOUNDED).sum() >= max(SOME_FRAMES * perforated, 1))


def middle_of(image: np.ndarray) -> np.ndarray:
    """A part that is picture in an overscan of any gauge."""
    height, width = image.shape
    return image[height // 5 : height - height // 5, width // 4 : width - width // 6]


def overscan_margins(
    shown: np.ndarray, margins: np.ndarray, shots: Sequence[range], size: tuple[int, int]
) -> list[list[int] | None]:
    """Each shot's. The whole reel decides, so that a dark shot follows the others."""
    if not is_overscan(shown):
        return [None] * len(shots)
    bounded = shown == BOUNDED
    agreed = [_agreed(margins[bounded, side].astype(int), WEAVE * size[side % 2]) for side in range(4)]
    own = (shown[shot.start : shot.stop] for shot in shots)
    # A compilation may mix overscans with cropped film.
    mixed = (shown == NONE).sum() > (1 - MOST_FRAMES) * (shown != UNSEARCHED).sum()
    return [None if mixed and (each == NONE).sum() > np.isin(each, (HOLES, BOUNDED)).sum() else agreed for each in own]


def _agreed(margins: np.ndarray, tolerance: float) -> int:
    """A dark scene only ever makes the picture seem smaller, so the outermost edge that many frames show is it."""
    margins = np.sort(margins)
    support = np.searchsorted(margins, margins + tolerance, "right") - np.searchsorted(margins, margins - tolerance)
    edge = margins[np.argmax(support >= support.max() / 2)]
    return int(np.median(margins[(margins >= edge - tolerance) & (margins <= edge + 2 * tolerance)]))


def _find_holes(image: np.ndarray) -> _Holes | None:
    """Even, rectangular patches at the lightest level, or at the darkest where a negative has been inverted."""
    height, width = image.shape
    darkest, lightest = cv2.minMaxLoc(cv2.blur(image, (5, 5)))[:2]
    if (span := lightest - darkest) < LEAST_CONTRAST:
        return None
    even = cv2.morphologyEx(image, cv2.MORPH_GRADIENT, np.ones((2, 2), np.uint8)) <= max(HOLE_FLATNESS * span, 3)
    for extreme in (image >= lightest - HOLE_LEVEL * span, image <= darkest + HOLE_LEVEL * span):
        left, top, wide, high, area = cv2.connectedComponentsWithStats(
            (even & extreme).view(np.uint8), None, None, None, 4
        )[2][1:].T
        fits = (HOLE_WIDTHS[0] * width <= wide) & (wide <= HOLE_WIDTHS[1] * width) & (area >= HOLE_FILL * wide * high)
        fits &= (HOLE_HEIGHTS[0] * height <= high) & (high <= HOLE_HEIGHTS[1] * height)
        boxes = np.stack([left, top, left + wide, top + high], axis=1)[fits]
        near, far = boxes[boxes[:, 2] <= HOLE_REACH * width], boxes[boxes[:, 0] >= (1 - HOLE_REACH) * width]
        (near, near_base), (far, far_base) = (_in_line(image, own, span) for own in (near, far))
        if len(near) or len(far):
            # The patches lack the holes' soft rims.
            inner = (int(near[:, 2].max()) + 2 if len(near) else 0, int(far[:, 0].min()) - 3 if len(far) else width)
            return _Holes(
                *inner,
                near_base if len(near) else far_base,
                plain=max(len(near), len(far)) >= 3 and min(len(near), len(far)) >= 2,
            )
    return None


def _in_line(image: np.ndarray, boxes: np.ndarray, span: float) -> tuple[np.ndarray, float]:
    """The most boxes that lie in one column of plain film base, as a gauge has them, and the base's level."""
    height, width = image.shape
    columns = (boxes[(np.abs(boxes[:, ::2] - box[::2]) <= HOLE_SWAY / 2 * width).all(axis=1)] for box in boxes)
    for own in sorted(columns, key=len, reverse=True):
        centres = np.sort(own[:, 1] + own[:, 3]) / 2 / height
        # 8 and 16 mm have a hole beside the picture's middle, or one at each frame line. 35 mm has a row of them.
        centred = abs(centres.mean() - 0.5) <= 3 * HOLE_SWAY and (len(own) != 2 or np.ptp(centres) > SMALLEST_PICTURE)
        between = np.ones(height, bool)
        for top, bottom in own[:, 1::2]:
            between[max(top - 2, 0) : bottom + 2] = False
        base = image[between, own[:, 0].max() : own[:, 2].min()].astype(np.float32)
        if (
            (centred or len(own) > 2)
            and base.size
            and (abs(base - np.median(base)) <= BASE_SPREAD * span).mean() >= PLAIN_BASE
        ):
            return own, float(np.median(base))
    return boxes[:0], 0.0


def _bounds(image: np.ndarray, holes: _Holes, base: float) -> tuple[int, float, list[int]]:
    """If unexposed film is dark: how many frame lines show, how like the film's base they are, and the four margins."""
    height, width = image.shape
    inset = (holes.right - holes.left) // 5
    middle = image[:, holes.left + inset : holes.right - inset]
    rows = np.quantile(cv2.erode(middle, np.ones((3, 1), np.uint8)), LINE_SHARE, axis=1)
    black = float(np.quantile(cv2.blur(middle, (5, 1)), 0.005))
    top, bottom = (_margin(profile, black) for profile in (rows, rows[::-1]))
    if top and bottom:  # A dark part of the scene may have passed for the line that is far from its edge.
        reach = min(min(top, bottom) / height + OFF_CENTRE, WIDEST_MARGIN)
        top, bottom = (_margin(profile, black, reach) for profile in (rows, rows[::-1]))
    if height - top - bottom < SMALLEST_PICTURE * height:
        top = bottom = 0
    inside = image[top + 2 : height - bottom - 2]
    columns = np.quantile(cv2.erode(inside, np.ones((1, 3), np.uint8)), LINE_SHARE, axis=0)
    # Beside the film it may be darker than on it.
    columns = np.maximum(columns, min(rows.min(), base) if top or bottom else 0)
    # The gap before a sound track is narrow, and so less deep.
    left, right = (_margin(profile, black, depth=LINE_END) for profile in (columns, columns[::-1]))
    return (
        bool(top) + bool(bottom),
        -abs(float(rows.min()) - base),
        [top, max(left, holes.left), bottom, max(right, width - holes.right)],
    )


def _margin(levels: np.ndarray, black: float, widest: float = WIDEST_MARGIN, depth: float = SHADOW_DEPTH) -> int:
    """Where the innermost unexposed line ends, from the start of `levels`; 0 if there is none."""
    reach, inner = int(widest * len(levels)), int(WIDEST_MARGIN * len(levels))
    picture = np.median(levels[inner:-inner])
    dark = np.flatnonzero(levels[:reach] <= black + LINE_LEVEL * (picture - black))
    if picture - black < LEAST_CONTRAST or not len(dark):
        return 0
    darkest = levels[dark].min()
    lines = np.flatnonzero(levels[:reach] <= darkest + LINE_END * (picture - darkest))
    runs = np.split(lines, np.flatnonzero(np.diff(lines) > 1) + 1)
    # A frame line is as dark as film gets, where a shadow only comes near.
    deep = darkest + depth * (picture - darkest)
    return int(next(run for run in runs[::-1] if levels[run].min() <= deep)[-1]) + 1
