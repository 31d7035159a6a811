"""One cheap pass over a film, which keeps a few numbers for each frame, and a few small stills."""

import io
import zipfile
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Self

import cv2
import numpy as np
from numpy.lib.recfunctions import require_fields

from reelwright.errors import FilmError
from reelwright.pixels import PixelFormat, Planes
from reelwright.shots.borders import BLANK, MATTE_GRID, MATTE_LEVEL, frame_margins, lit_cells
from reelwright.shots.grey import grey, grey_level, shrink
from reelwright.shots.likeness import PLAINLY_ALIKE, THUMBNAIL, Pattern, pattern, unlikeness
from reelwright.shots.overscan import UNSEARCHED, find_overscan, is_searched, middle_of
from reelwright.shots.repeats import FLICKER_STEP, LOUDEST_NOISE
from reelwright.shots.stills import STILL, evenly, stride, take_still

FORMAT_VERSION = 2

LOOK_BACK = 4
"""How many earlier frames each frame is compared with. A flash or a splice may hide all but one of them."""

# Small enough to notice a ball that moves, large enough to average coding noise away.
CHANGE_GRID = (36, 48)
SAMPLED_RUNS = 24
# In pixels: grain differs over this distance, and flicker does not.
FINE_SPAN = 3
# A frame that combs this much more than a weave with the frame before may hold the ends of two shots.
SPOILT_WEAVE = 1.3

ROW = np.dtype(
    [
        ("unlike", np.float16, LOOK_BACK),  # to the frames 1, 2... before; infinite before the film starts
        ("change", np.float16, 2),  # of the top and the bottom field's fine detail since the frame before, in levels
        ("peak", np.float16, 2),  # each field's difference from the frame before, in the block where it is greatest
        ("comb", np.float16, 3),  # of its own fields, with the bottom field before, and with the top field before
        ("fields_unlike", np.float16),
        ("margins", np.uint16, 4),
        ("straight", np.bool_, 4),
        ("lit", np.uint8, MATTE_GRID[0] * MATTE_GRID[1] // 8),
        ("middle_unlike", np.float16, LOOK_BACK),  # the margins of an overscan are alike across a cut
        ("overscan", np.uint8),
        ("overscan_margins", np.uint16, 4),
    ]
)


@dataclass(frozen=True)
class Survey:
    size: tuple[int, int]
    """Height and width."""
    rows: np.ndarray
    """One `ROW` for each frame."""
    stills: np.ndarray = field(default_factory=lambda: np.empty(0, STILL))

    @classmethod
    def join(cls, surveys: Sequence[Self]) -> Self:
        rows = np.concatenate([part.rows for part in surveys])
        return cls(surveys[0].size, rows, evenly(np.concatenate([part.stills for part in surveys]), len(rows)))

    def to_bytes(self) -> bytes:
        buffer = io.BytesIO()
        np.savez(buffer, version=FORMAT_VERSION, size=self.size, rows=self.rows, stills=self.stills)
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
            stills = stored["stills"] if version > 1 else np.empty(0, STILL)
        except (zipfile.BadZipFile, KeyError, EOFError, OSError, NotImplementedError, RuntimeError) as error:
            raise ValueError(f"damaged survey: {error}") from error
        if version == 1 and rows.dtype.names == ROW.names[:-3]:  # type: ignore[index]
            rows = require_fields(rows, ROW)  # It shows no overscan, as then.
        if rows.dtype != ROW:
            raise ValueError("the survey is in an unknown format")
        return cls((height, width), rows, stills)


def frames_to_survey(frames: range) -> range:
    """What must be read to survey `frames` as one pass over the whole film would."""
    return range(max(frames.start - LOOK_BACK, 0), frames.stop)


def survey(frames: Iterable[Planes], format: PixelFormat, start: int = 0) -> Survey:
    """Survey the frames from `start` on, given those of `frames_to_survey`."""
    size, first, stills = (0, 0), max(start - LOOK_BACK, 0), []

    def images() -> Iterator[np.ndarray]:
        nonlocal size
        for frame, planes in enumerate(frames, first):
            if frame >= start and frame % stride(frame) == 0:
                stills.append(take_still(frame, planes, format))
            size = planes[0].shape
            yield grey(planes, format)

    rows = np.fromiter(_rows(images(), format, first), ROW)
    return Survey(size, rows[start - first :], np.array(stills, STILL))


def _rows(images: Iterable[np.ndarray], format: PixelFormat, first: int) -> Iterator[tuple]:
    earlier, earlier_middles = deque[Pattern](maxlen=LOOK_BACK), deque[Pattern](maxlen=LOOK_BACK)
    previous: tuple[np.ndarray, np.ndarray] | None = None
    black = grey_level(format, MATTE_LEVEL)
    for frame, image in enumerate(images, first):
        # One field only, so that a frame which holds the ends of two shots belongs to one of them.
        thumbnail, rows = shrink(image[::2], THUMBNAIL), _sampled_rows(image)
        previous_image, previous_rows = previous or (image, rows)
        margins, straight = frame_margins(image, cv2.minMaxLoc(thumbnail)[0], format)
        picture = _thumbnail_picture(margins, straight, image.shape)
        own, combs = pattern(thumbnail, picture, black), _combs(rows, previous_rows)
        middle = pattern(shrink(middle_of(image[::2]), THUMBNAIL), np.s_[:, :], black)
        spoilt = combs[0] > SPOILT_WEAVE * min(combs[1:])
        yield (
            _unlike(own, earlier),
            _changes(rows, previous_rows),
            _peaks(image, previous_image),
            combs,
            unlikeness(own, pattern(shrink(image[1::2], THUMBNAIL), picture, black)) if spoilt else 0,
            margins,
            straight,
            lit_cells(thumbnail, format),
            _unlike(middle, earlier_middles),
            *(find_overscan(image) if is_searched(frame) else (UNSEARCHED, [0] * 4)),
        )
        earlier.appendleft(own)
        earlier_middles.appendleft(middle)
        previous = image, rows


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
        if found[back] < PLAINLY_ALIKE:
            break
    return found


def _sampled_rows(image: np.ndarray) -> np.ndarray:
    """(4, n, W) float32: runs of four rows, from an even one, at even steps down the frame."""
    height = len(image)
    step = 2 * max(height // (2 * SAMPLED_RUNS), 1)
    return np.stack([image[first : height - 3 + first : step] for first in range(4)]).astype(np.float32)


def _peaks(image: np.ndarray, previous: np.ndarray) -> list[float]:
    """A picture that was printed twice flickers by itself each time, which counts as more than any coding noise."""
    difference, peaks = cv2.absdiff(image, previous), []
    for rows in (slice(0, None, 2), slice(1, None, 2)):
        flickers = abs(cv2.mean(image[rows])[0] - cv2.mean(previous[rows])[0]) > FLICKER_STEP
        peaks.append(max(cv2.minMaxLoc(shrink(difference[rows], CHANGE_GRID))[1], flickers * (LOUDEST_NOISE + 1)))
    return peaks


def _changes(rows: np.ndarray, previous: np.ndarray) -> list[float]:
    """Only fine detail counts: flicker alone would make two frames of a still shot seem to differ less than others."""
    difference = rows[:2] - previous[:2]
    return [_distance(field[:, FINE_SPAN:], field[:, :-FINE_SPAN]) for field in difference]


def _combs(rows: np.ndarray, previous: np.ndarray) -> list[float]:
    return [_comb(top, bottom) for top, bottom in ((rows, rows), (rows, previous), (previous, rows))]


def _comb(top: np.ndarray, bottom: np.ndarray) -> float:
    """The third difference down four rows, which is zero on smooth shading and greatest on the teeth of a comb."""
    return _distance(cv2.scaleAdd(top[2], 3, top[0]), cv2.scaleAdd(bottom[1], 3, bottom[3])) / 4


def _distance(first: np.ndarray, second: np.ndarray) -> float:
    return cv2.norm(first, second, cv2.NORM_L1) / first.size
