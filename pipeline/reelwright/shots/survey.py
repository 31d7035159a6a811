"""One cheap pass over a film, which keeps a few numbers for each frame and no pixels."""

import io
import zipfile
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np

from reelwright.errors import FilmError
from reelwright.pixels import PixelFormat, Planes
from reelwright.shots.borders import BLANK, MATTE_GRID, frame_margins, lit_cells
from reelwright.shots.grey import grey, shrink
from reelwright.shots.likeness import PLAINLY_ALIKE, THUMBNAIL, Pattern, pattern, unlikeness

FORMAT_VERSION = 1

LOOK_BACK = 4
"""How many earlier frames each frame is compared with. A flash or a splice may hide all but one of them."""

# Small enough to notice a ball that moves, large enough to average coding noise away.
CHANGE_GRID = (36, 48)
# A row that stands out from both its neighbours by this many grey levels is a tooth of a comb.
TOOTH_LEVELS = 8
COMB_PLACES = 48
# With less combing than this, both fields show the same scene.
SLIGHT_COMB = 0.01

ROW = np.dtype(
    [
        ("unlike", np.float16, LOOK_BACK),  # to the frames 1, 2... before; infinite before the film starts
        ("change", np.float16, 2),  # of the top and the bottom field: mean difference from the frame before, in levels
        ("peak", np.float16, 2),  # the same in the block where it is greatest
        ("comb", np.float16),  # share of pixels at which the fields disagree, beyond what fine detail explains
        ("fields_unlike", np.float16),
        ("margins", np.uint16, 4),
        ("straight", np.bool_, 4),
        ("lit", np.uint8, MATTE_GRID[0] * MATTE_GRID[1] // 8),
    ]
)


@dataclass(frozen=True)
class Survey:
    size: tuple[int, int]
    """Height and width."""
    rows: np.ndarray
    """One `ROW` for each frame."""

    @classmethod
    def join(cls, surveys: Sequence[Self]) -> Self:
        return cls(surveys[0].size, np.concatenate([part.rows for part in surveys]))

    def to_bytes(self) -> bytes:
        buffer = io.BytesIO()
        np.savez(buffer, version=FORMAT_VERSION, size=self.size, rows=self.rows)
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """Raises ValueError if the data is damaged or out of date: the survey can be taken again."""
        try:
            stored = np.lib.npyio.NpzFile(io.BytesIO(data))
            version = int(stored["version"])
            if version > FORMAT_VERSION:
                raise FilmError("the scan of this film was written by a newer Reelwright; upgrade to go on with it")
            (height, width), rows = stored["size"].tolist(), stored["rows"]
        except (zipfile.BadZipFile, KeyError, EOFError, OSError, NotImplementedError, RuntimeError) as error:
            raise ValueError(f"damaged survey: {error}") from error
        if version < FORMAT_VERSION or rows.dtype != ROW:
            raise ValueError("the survey is in an older format")
        return cls((height, width), rows)


def frames_to_survey(frames: range) -> range:
    """What must be read to survey `frames` as one pass over the whole film would."""
    return range(max(frames.start - LOOK_BACK, 0), frames.stop)


def survey(frames: Iterable[Planes], format: PixelFormat, start: int = 0) -> Survey:
    """Survey the frames from `start` on, given those of `frames_to_survey`."""
    size = (0, 0)

    def images() -> Iterator[np.ndarray]:
        nonlocal size
        for planes in frames:
            size = planes[0].shape
            yield grey(planes, format)

    rows = np.fromiter(_rows(images(), format), ROW)
    return Survey(size, rows[min(start, LOOK_BACK) :])


def _rows(images: Iterable[np.ndarray], format: PixelFormat) -> Iterator[tuple]:
    earlier: deque[Pattern] = deque(maxlen=LOOK_BACK)
    previous = None
    for image in images:
        # One field only, so that a frame which holds the ends of two shots belongs to one of them.
        thumbnail = shrink(image[::2], THUMBNAIL)
        margins, straight = frame_margins(image, cv2.minMaxLoc(thumbnail)[0], format)
        picture = _thumbnail_picture(margins, straight, image.shape)
        own, comb = pattern(thumbnail, picture), _comb(image)
        fields_unlike = unlikeness(own, pattern(shrink(image[1::2], THUMBNAIL), picture)) if comb > SLIGHT_COMB else 0
        change, peak = _changes(image, previous)
        yield _unlike(own, earlier), change, peak, comb, fields_unlike, margins, straight, lit_cells(thumbnail, format)
        earlier.appendleft(own)
        previous = image


def _thumbnail_picture(margins: list[int], straight: list[bool], size: tuple[int, ...]) -> tuple[slice, slice]:
    top, left, bottom, right = (
        margin * THUMBNAIL[side % 2] // size[side % 2] + 2 if margin not in (0, BLANK) and is_edge else 0
        for side, (margin, is_edge) in enumerate(zip(margins, straight, strict=True))
    )
    if top + bottom > 0.8 * THUMBNAIL[0] or left + right > 0.8 * THUMBNAIL[1]:
        return slice(None), slice(None)
    return slice(top, THUMBNAIL[0] - bottom), slice(left, THUMBNAIL[1] - right)


def _unlike(own: Pattern, earlier: Iterable[Pattern]) -> list[float]:
    """A frame that is like a nearer one has no cut before it, so the farther ones are not looked at."""
    found = [np.inf] * LOOK_BACK
    for back, other in enumerate(earlier):
        found[back] = unlikeness(own, other)
        if found[back] < 2 * PLAINLY_ALIKE:
            break
    return found


def _changes(image: np.ndarray, previous: np.ndarray | None) -> tuple[Sequence[float], Sequence[float]]:
    if previous is None:
        return (np.nan, np.nan), (np.nan, np.nan)
    difference = cv2.absdiff(image, previous)
    fields = difference[::2], difference[1::2]
    return [cv2.mean(field)[0] for field in fields], [cv2.minMaxLoc(shrink(field, CHANGE_GRID))[1] for field in fields]


def _comb(image: np.ndarray) -> float:
    """Four rows that go up, down and up again by a clear step. Grain and fine detail do that along rows too."""
    height, width = image.shape
    rows = max(height // COMB_PLACES, 1)
    down = [image[first : height - 3 + first : rows] for first in range(4)]
    across = [down[0][:, first : width - 3 + first] for first in range(4)]
    return max(_zigzag_share(*down) - _zigzag_share(*across), 0.0)


def _zigzag_share(first: np.ndarray, second: np.ndarray, third: np.ndarray, fourth: np.ndarray) -> float:
    odd_above = cv2.subtract(cv2.min(first, third), cv2.max(second, fourth))
    even_above = cv2.subtract(cv2.min(second, fourth), cv2.max(first, third))
    return np.count_nonzero(cv2.max(odd_above, even_above) > TOOTH_LEVELS) / first.size
