"""What probing finds out about a film."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from fractions import Fraction
from itertools import chain, repeat
from typing import Literal, Self

import numpy as np

from reelwright.media import limits
from reelwright.pixels import PixelFormat

FieldOrder = Literal["progressive", "top_first", "bottom_first"]

UNSPECIFIED = 2
RGB_MATRIX = 0
LIMITED_RANGE, FULL_RANGE = 1, 2
LINEAR_TRANSFER = 8

ENTRY_POINT = np.dtype([(name, np.int64) for name in ("frame", "packet", "position", "size", "pts", "dts")])
"""A key packet: the frame that it shows, its place among the packets, and what it is known by after a seek."""
NO_TIME = np.iinfo(np.int64).min
LOST = -1
"""In place of a packet, for a frame of which nothing is left."""
# A decoder may need to run through more than one group of pictures before its output is whole.
SPARE_ENTRY_POINTS = 2


@dataclass(frozen=True)
class Colour:
    """The tags as they were found: codes of ITU-T H.273, and FFmpeg's for the range."""

    range: int = 0
    matrix: int = UNSPECIFIED
    primaries: int = UNSPECIFIED
    transfer: int = UNSPECIFIED
    mastering_primaries: tuple[float, ...] = ()
    """x and y of the mastering display's red, green, blue and white."""
    mastering_luminance: tuple[float, ...] = ()
    """Its least and greatest, in cd/m²."""
    light_level: tuple[int, ...] = ()
    """MaxCLL and MaxFALL."""


@dataclass(frozen=True)
class Video:
    """How the frames are stored and shown."""

    width: int
    height: int
    format: PixelFormat
    rate: Fraction = Fraction(24)
    """Frames per second; the usual one where it varies."""
    field_order: FieldOrder = "progressive"
    sample_aspect: Fraction | None = None
    colour: Colour = Colour()
    display_matrix: tuple[int, ...] = ()
    """Rotation and mirroring, in FFmpeg's layout."""
    half_float: bool = False
    crop: tuple[int, ...] = ()
    """Pixels outside the clean aperture, at the top, left, bottom and right."""


@dataclass(frozen=True, eq=False)
class FrameIndex:
    """When each frame is shown and where it is stored, in the order of showing."""

    time_base: Fraction
    timestamps: np.ndarray
    """In ticks of `time_base`, strictly rising."""
    last_duration: int
    packets: np.ndarray
    """Which packet of the stream each frame comes from."""
    entry_points: np.ndarray
    first: int = 0
    """The frame that the arrays start with: not 0 only in a part."""

    @classmethod
    def regular(cls, count: int, rate: Fraction) -> Self:
        return cls(1 / rate, np.arange(count), 1, np.arange(count), np.empty(0, ENTRY_POINT))

    @property
    def frames(self) -> range:
        return range(self.first, self.first + len(self.timestamps))

    def seconds(self, frame: int) -> Fraction:
        return int(self.timestamps[frame - self.first]) * self.time_base

    def part(self, frames: range) -> Self:
        kept = slice(frames.start - self.first, frames.stop - self.first)
        reached = int(np.searchsorted(self.entry_points["frame"], frames.start, "right"))
        passed = int(np.searchsorted(self.entry_points["frame"], frames.stop))
        return replace(
            self,
            timestamps=self.timestamps[kept].copy(),
            packets=self.packets[kept].copy(),
            entry_points=self.entry_points[max(reached - 1 - SPARE_ENTRY_POINTS, 0) : passed].copy(),
            first=frames.start,
        )


@dataclass(frozen=True)
class SoundTiming:
    """What it takes to keep the sound in step."""

    file_starts: tuple[Fraction, ...] = ()
    """When each of the source's sound files starts, in seconds from the first frame."""
    with_gaps: tuple[int, ...] = ()
    """The streams whose samples do not follow one another."""
    highest_rates: dict[int, int] = field(default_factory=dict)
    """By stream, for those whose sample rate changes."""
    shifts: tuple[tuple[int, Fraction], ...] = ()
    """The picture's clock was mended: from each byte of the file on, so many seconds were added to it."""

    def starts(self) -> Iterator[Fraction]:
        """A probe of format 1 has none: its files all start with the picture."""
        return chain(self.file_starts, repeat(Fraction(0)))


@dataclass(frozen=True)
class FilmInfo:
    video: Video
    index: FrameIndex
    count: int
    """Frames in the whole film."""
    duration: float
    """Seconds."""
    codec: str
    stream: int = 0
    timecode: str | None = None
    notices: tuple[str, ...] = ()
    tags: dict[str, str] = field(default_factory=dict)
    """What the headers of a DPX scan say, also where the film is a master that carries them."""
    sound: SoundTiming = field(default_factory=SoundTiming)
    conceals: bool = False
    """A frame that is damaged or missing is read as its neighbour."""
    concealed: tuple[int, ...] = ()
    """Those frames, once the whole film has been read."""

    @property
    def width(self) -> int:
        return self.video.width

    @property
    def height(self) -> int:
        return self.video.height

    @property
    def format(self) -> PixelFormat:
        return self.video.format

    @property
    def rate(self) -> Fraction:
        return self.video.rate

    @property
    def field_order(self) -> FieldOrder:
        return self.video.field_order

    def part(self, frames: range) -> Self:
        """With just the index that reading `frames` takes."""
        concealed = self.concealed[bisect_left(self.concealed, frames.start) : bisect_left(self.concealed, frames.stop)]
        if self.conceals:
            frames = with_stand_ins(frames, self.index.frames, limits.MAX_CONCEALED)
        return replace(self, index=self.index.part(frames), concealed=concealed)


def with_stand_ins(frames: range, held: range, reach: int) -> range:
    """A damaged frame is replaced by an earlier one, or by a later one at the film's start."""
    stop = frames.stop if frames.start > reach else max(frames.stop, reach + 1)
    return range(max(frames.start - reach, held.start), min(stop, held.stop))
