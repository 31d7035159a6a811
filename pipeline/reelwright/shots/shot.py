"""What the scan finds out about a shot, as plain records."""

from dataclasses import dataclass
from typing import Literal

from pydantic import NonNegativeInt, PositiveInt

from reelwright.pixels import PixelFormat
from reelwright.section import Section
from reelwright.stages.stage import ShotFacts

Structure = Literal["frames", "fields", "pulldown"]

ORPHAN = -1
"""In place of a picture: a field whose other half, or whose shot, lies across a cut. It is left as it is."""


class ScanSettings(Section):
    """How a film is divided into shots and pictures."""

    find_cuts: bool = True
    """Find the cuts. When off, a film has only the cuts that its own file lists."""
    find_repeats: bool = True
    """Restore a picture once where the transfer shows it several times, 3:2 pulldown included."""
    find_borders: bool = True
    """Leave black borders, mattes and sprocket holes out of the restoration."""
    picture_area: Literal["auto", "whole"] | tuple[NonNegativeInt, NonNegativeInt, PositiveInt, PositiveInt] = "auto"
    """What is restored: the picture that "auto" finds, the "whole" frame, or [left, top, width, height] in pixels."""
    negative: Literal["auto"] | bool = "auto"
    """Whether the scan shows a negative, which the access copy turns positive. "auto" goes by the margins."""
    fields: Literal["auto", "progressive", "interlaced"] = "auto"
    """Whether a frame is one picture or two fields. "auto" goes by the file's flag and by the pictures."""
    damaged_frames: Literal["refuse", "conceal"] = "refuse"
    """A frame that is undecodable or missing fails the film, or is replaced by a neighbour and flagged for review."""


@dataclass(frozen=True)
class Area:
    """A half-open rectangle of the stored frame, in luma pixels."""

    top: int
    left: int
    bottom: int
    right: int

    def slices(self, format: PixelFormat, plane: int) -> tuple[slice, slice]:
        """Every sample of the plane that the rectangle touches."""
        rows, columns = format.chroma_step if format.is_chroma(plane) else (1, 1)
        bottom, right = format.plane_shape(plane, self.bottom, self.right)
        return slice(self.top // rows, bottom), slice(self.left // columns, right)


@dataclass(frozen=True)
class Protected:
    """A region that is not treated as the stages would."""

    area: Area
    frames: range
    kind: Literal["source", "unrepaired", "forced"] = "source"
    """It keeps the source's pixels, is deflickered but not repaired, or is filled from the neighbouring frames."""


@dataclass(frozen=True)
class Lane:
    """Whole frames, or the same field of each frame."""

    parity: int | None
    """0 for the top field, 1 for the bottom field, None for whole frames."""
    pictures: tuple[int, ...]
    """The picture that each frame shows here. It never falls, and orphans come only first or last."""


@dataclass(frozen=True)
class Track:
    """A run of pictures that goes through the stages. The fields of two lanes are woven into one picture."""

    facts: ShotFacts
    lanes: tuple[Lane, ...]


@dataclass(frozen=True)
class Shot:
    """Progressive film has one track, interlaced video one for each field, and pulldown one track of two lanes."""

    index: int
    frames: range
    area: Area
    """The picture, without its borders."""
    tracks: tuple[Track, ...]
    matte: bytes = b""
    """One bit for each cell of a coarse grid over the frame: black throughout the shot. Empty if there is no matte."""
    derived: bool = False
    """The stages make a copy for viewing, not a master: a repeat comes out as its picture, with no noise of its own."""

    @property
    def structure(self) -> Structure:
        if len(self.tracks) == 2:
            return "fields"
        return "pulldown" if len(self.tracks[0].lanes) == 2 else "frames"

    @property
    def picture_count(self) -> int:
        return self.tracks[0].facts.length
