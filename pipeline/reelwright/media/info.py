"""What probing finds out about a film."""

from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Literal, Self

import numpy as np

from reelwright.pixels import PixelFormat

FieldOrder = Literal["progressive", "top_first", "bottom_first"]

UNSPECIFIED = 2
RGB_MATRIX = 0
LIMITED_RANGE, FULL_RANGE = 1, 2

ENTRY_POINT = np.dtype([(name, np.int64) for name in ("frame", "packet", "position", "size", "pts", "dts")])
"""A key packet: the frame that it shows, its place among the packets, and what it is known by after a seek."""
NO_TIME = np.iinfo(np.int64).min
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
        return replace(self, index=self.index.part(frames))
