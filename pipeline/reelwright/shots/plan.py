"""Shots into chunks: what each chunk owns, and the halo that it only reads."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from reelwright.shots.shot import ORPHAN, Area, Lane, Shot, Track

# A chunk's edge moves by up to this share of a chunk to meet a cut, where it needs no halo.
EDGE_SLACK = 0.1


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
    """A run of frames, with one part for each shot in it. The parts' `read` ranges follow one another."""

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
    """Cover `frames` (by default the film) with near-equal chunks: at least `least`, of at most `chunk_frames`.

    `reach` is one for all shots, or one for each of `shots`.
    """
    frames = range(shots[0].frames.start, shots[-1].frames.stop) if frames is None else frames
    if not frames:
        return []
    reaches = [reach] * len(shots) if isinstance(reach, int) else reach
    starts = [shot.frames.start for shot in shots]
    chunks = []
    for start, stop in pairwise(_edges(frames, starts, chunk_frames, least)):
        parts = []
        for position in range(bisect_right(starts, start) - 1, bisect_left(starts, stop)):
            own = shots[position].frames
            parts.append(part_of(shots[position], range(max(own.start, start), min(own.stop, stop)), reaches[position]))
        chunks.append(Chunk(tuple(parts)))
    return chunks


def _edges(frames: range, cuts: Sequence[int], chunk_frames: int, least: int) -> list[int]:
    count = min(max(least, -(-len(frames) // chunk_frames)), len(frames))
    edges = [frames.start + len(frames) * piece // count for piece in range(count + 1)]
    slack = int(EDGE_SLACK * len(frames) / count)
    for piece in range(1, count):
        before, even, after = edges[piece - 1 : piece + 2]
        earliest, latest = max(even - slack, after - chunk_frames), min(even + slack, before + chunk_frames)
        near = cuts[bisect_left(cuts, earliest) : bisect_right(cuts, latest)]
        edges[piece] = min(((abs(cut - even), cut) for cut in near), default=(0, even))[1]
    return edges


def _first_showing(lane: Lane, picture: int) -> int:
    stop = len(lane.pictures)
    while lane.pictures[stop - 1] == ORPHAN:
        stop -= 1
    return bisect_left(lane.pictures, picture, hi=stop)
