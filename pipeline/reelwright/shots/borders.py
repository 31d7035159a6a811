"""Where the picture lies within the frame: what each frame shows of its borders, and what a shot's frames agree on."""

from collections.abc import Sequence

import cv2
import numpy as np

from reelwright.pixels import PixelFormat
from reelwright.shots.grey import grey_level
from reelwright.shots.shot import Area

# Levels, from black at 0 to white at 1. A border is this close to the frame's darkest part, which in a log scan or a
# faded print is well above black.
BORDER_NOISE = 0.05
LIGHTEST_BORDER = 0.16
HOLE_LEVEL = 0.75
MATTE_LEVEL = 0.06
# Samples taken along each row and column.
SAMPLES = 48
# Shares of a row or column: lit enough to be picture and not dirt, lit along a straight edge, too lit to be holes.
PICTURE_SHARE = 0.12
EDGE_SHARE = 0.5
MOST_HOLES = 0.75
# Shares of the frame's side: the thinnest thing that is picture and not the rim of a hole, the width of a soft edge,
# and the widest border (that of upright video in a wide frame).
THINNEST_PICTURE = 0.02
EDGE_WIDTH = 0.012
WIDEST_BORDER = 0.36
# Shares of a shot's frames: those in which dirt or a flash may light a border, and those that must show its edge.
STRAY_FRAMES = 0.1
EDGE_FRAMES = 0.25

MATTE_GRID = (18, 24)
BLANK = np.iinfo(np.uint16).max
"""In place of a margin, where the frame has no picture."""


def frame_margins(image: np.ndarray, darkest: float, format: PixelFormat) -> tuple[list[int], list[bool]]:
    """Pixels without picture at the top, left, bottom and right, and whether each ends in a straight edge."""
    noise = grey_level(format, BORDER_NOISE) - grey_level(format, 0)
    black = min(max(darkest, grey_level(format, 0)) + noise, grey_level(format, LIGHTEST_BORDER))
    height = len(image)
    along_rows = cv2.transpose(cv2.resize(image, (SAMPLES, height), interpolation=cv2.INTER_NEAREST))
    along_columns = image[:: max(height // SAMPLES, 1)]
    rows, columns = _share_above(along_rows, black), _share_above(along_columns, black)
    midtones = columns - _share_above(along_columns, grey_level(format, HOLE_LEVEL))
    top, bottom = _margins(rows > PICTURE_SHARE, rows)
    left, right = _margins((midtones > PICTURE_SHARE) | (columns > MOST_HOLES), columns)
    sides = top, left, bottom, right
    return [margin for margin, _ in sides], [straight for _, straight in sides]


def _share_above(samples: np.ndarray, level: float) -> np.ndarray:
    above = cv2.threshold(samples, level, 1, cv2.THRESH_BINARY)[1]
    return cv2.reduce(above, 0, cv2.REDUCE_AVG, dtype=cv2.CV_32F)[0]


def _margins(is_picture: np.ndarray, lit: np.ndarray) -> tuple[tuple[int, bool], tuple[int, bool]]:
    side, flags = len(lit), is_picture.tobytes()
    run, inward = b"\1" * max(round(THINNEST_PICTURE * side), 1), round(EDGE_WIDTH * side)
    first, last = flags.find(run), flags.rfind(run) + len(run) - 1
    if first < 0:
        return (BLANK, False), (BLANK, False)
    return (first, lit[first + inward] > EDGE_SHARE), (side - 1 - last, lit[last - inward] > EDGE_SHARE)


def lit_cells(thumbnail: np.ndarray, format: PixelFormat) -> np.ndarray:
    cells = cv2.resize(thumbnail, MATTE_GRID[::-1], interpolation=cv2.INTER_AREA)
    return np.packbits(cells > grey_level(format, MATTE_LEVEL))


def black_borders(
    margins: np.ndarray, straight: np.ndarray, shots: Sequence[range], size: tuple[int, int]
) -> list[list[int]]:
    """Each shot's, at the top, left, bottom and right, from the (frames, 4) results of `frame_margins`."""
    sides = [_side_borders(margins[:, side], straight[:, side], shots, size[side % 2]) for side in range(4)]
    return [list(borders) for borders in zip(*sides, strict=True)]


def area_inside(borders: Sequence[int], size: tuple[int, int], step: tuple[int, int]) -> Area:
    """On multiples of `step`."""
    rows, columns = (_inside(borders[axis], borders[axis + 2], size[axis], step[axis]) for axis in (0, 1))
    return Area(rows.start, columns.start, rows.stop, columns.stop)


def _side_borders(margins: np.ndarray, straight: np.ndarray, shots: Sequence[range], side: int) -> list[int]:
    """A dark scene or a title card shows no edge. It gets the film's usual border, if it keeps clear of that."""
    tolerance = EDGE_WIDTH * side
    outermost, has_edge = np.zeros(len(shots), int), np.zeros(len(shots), bool)
    for index, shot in enumerate(shots):
        own, own_straight = margins[shot.start : shot.stop], straight[shot.start : shot.stop]
        shown = np.sort(own[own != BLANK])
        outermost[index] = shown[int(STRAY_FRAMES * len(shown))] if len(shown) else BLANK
        at_edge = np.count_nonzero(own_straight & (own <= outermost[index] + tolerance))
        has_edge[index] = at_edge > EDGE_FRAMES * len(shown) and outermost[index] <= WIDEST_BORDER * side
    lengths = np.array([len(shot) for shot in shots])
    seen = np.sort(np.repeat(outermost[has_edge], lengths[has_edge]))
    usual = seen[(len(seen) - 1) // 2] if len(seen) else 0
    return np.where(has_edge, outermost, np.where(outermost >= usual - tolerance, usual, 0)).tolist()


def _inside(before: int, after: int, side: int, step: int) -> range:
    inside = range(-(-before // step) * step, (side - after) // step * step if after else side)
    return inside or range(side)


def find_matte(lit: np.ndarray, area: Area, size: tuple[int, int]) -> bytes:
    """The cells in and beside an iris or a mask: black in the whole shot, and reaching all four corners of the area."""
    sampled = lit[:: max(len(lit) // 1000, 1)]
    dark = np.unpackbits(sampled, axis=1).mean(axis=0).reshape(MATTE_GRID) <= STRAY_FRAMES
    rows = np.array([area.top, area.bottom - 1]) * MATTE_GRID[0] // size[0]
    columns = np.array([area.left, area.right - 1]) * MATTE_GRID[1] // size[1]
    if dark.all() or not dark[np.ix_(rows, columns)].all():
        return b""
    regions = cv2.connectedComponents(dark.astype(np.uint8))[1]
    matte = np.isin(regions, regions[np.ix_(rows, columns)]).astype(np.uint8)
    matte = cv2.dilate(matte, np.ones((3, 3), np.uint8))
    # Where an iris nearly touches the edge, it leaves a sliver too thin to darken a cell.
    matte[rows], matte[:, columns] = 1, 1
    return np.packbits(matte).tobytes()


def matte_cells(matte: bytes, size: tuple[int, int]) -> np.ndarray:
    """`find_matte`'s cells as an (H, W) bool mask."""
    cells = np.unpackbits(np.frombuffer(matte, np.uint8)).reshape(MATTE_GRID)
    return cv2.resize(cells, size[::-1], interpolation=cv2.INTER_NEAREST).view(bool)
