"""Shots into chunks: what each chunk owns, and the halo that it only reads."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from reelwright.shots.shot import ORPHAN, Area, Lane, Shot, Track

# Packing starts afresh every so many chunks' worth of frames, so that a new cut moves only the chunks near it.
PACKING_SPAN = 8


@dataclass(frozen=True)
class Part:
    """Some frames of one shot, with all that is needed to restore them."""

    shot: int
    frames: range
    """The frames that it owns."""
    read: range
    """Those and the halo."""
    area: Area
    tracks: tuple[Track, ...]
    """The shot's tracks, with their lanes cut down to `read`."""
    matte: bytes = b""
    derived: bool = False


@dataclass(frozen=True)
class Chunk:
    """One part of a long shot, or several short shots. The parts' `read` ranges follow one another."""

    parts: tuple[Part, ...]

    @property
    def frames(self) -> range:
        return range(self.parts[0].frames.start, self.parts[-1].frames.stop)

    @property
    def read(self) -> range:
        return range(self.parts[0].read.start, self.parts[-1].read.stop)


def shown_pictures(track: Track, positions: range) -> range:
    """The pictures that the frames at those positions in the lanes show."""
    shown = [
        picture
        for lane in track.lanes
        for picture in lane.pictures[positions.start : positions.stop]
        if picture != ORPHAN
    ]
    return range(min(shown), max(shown) + 1) if shown else range(0)


def part_of(shot: Shot, frames: range, reach: int) -> Part:
    """Any run of a shot's frames, with a halo of `reach` distinct pictures that stops at the shot's ends."""
    origin = shot.frames.start
    start, stop = frames.start - origin, frames.stop - origin
    if not 0 <= start < stop <= len(shot.frames):
        raise ValueError(f"{frames} is not part of {shot.frames}")
    owned = range(start, stop)
    for track in shot.tracks:
        if wanted := shown_pictures(track, owned):
            needed = track.facts.around(wanted, reach)
            for lane in track.lanes:
                start = min(start, _first_showing(lane, needed[0]))
                stop = max(stop, _first_showing(lane, needed[-1]) + 1)
    tracks = tuple(
        replace(track, lanes=tuple(replace(lane, pictures=lane.pictures[start:stop]) for lane in track.lanes))
        for track in shot.tracks
    )
    return Part(shot.index, frames, range(origin + start, origin + stop), shot.area, tracks, shot.matte, shot.derived)


def plan_chunks(
    shots: Sequence[Shot], reach: int | Sequence[int], chunk_frames: int, frames: range | None = None, least: int = 1
) -> list[Chunk]:
    """Cover `frames` (by default the film) with chunks of at most `chunk_frames`, and `least` chunks or more.

    `reach` is one for all shots, or one for each of `shots`.
    """
    frames = range(shots[0].frames.start, shots[-1].frames.stop) if frames is None else frames
    if not frames:
        return []
    size = min(chunk_frames, -(-len(frames) // least))
    first = bisect_right(shots, frames.start, key=lambda shot: shot.frames.stop)
    stop = bisect_left(shots, frames.stop, key=lambda shot: shot.frames.start)
    packed: list[list[Part]] = []
    for position in range(first, stop):
        shot = shots[position]
        own = range(max(shot.frames.start, frames.start), min(shot.frames.stop, frames.stop))
        for piece in _even_pieces(own, size):
            part = part_of(shot, piece, reach if isinstance(reach, int) else reach[position])
            if packed and piece == own and _fits(packed[-1][0].frames.start, piece, size):
                packed[-1].append(part)
            else:
                packed.append([part])
    return [Chunk(tuple(parts)) for parts in packed]


def _fits(chunk_start: int, piece: range, size: int) -> bool:
    span = PACKING_SPAN * size
    return piece.stop - chunk_start <= size and piece.start // span == chunk_start // span


def _even_pieces(frames: range, size: int) -> Iterator[range]:
    count = -(-len(frames) // size)
    edges = (frames.start + len(frames) * piece // count for piece in range(count + 1))
    return (range(start, stop) for start, stop in pairwise(edges))


def _first_showing(lane: Lane, picture: int) -> int:
    stop = len(lane.pictures)
    while lane.pictures[stop - 1] == ORPHAN:
        stop -= 1
    return bisect_left(lane.pictures, picture, hi=stop)
