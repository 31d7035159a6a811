"""Frames that the scan has decoded, kept on the local disk so that chunks need not decode them again.

It is only ever a short cut: whatever is missing or damaged here is read from the source.
"""

import math
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from reelwright.job.process.scratch import scratch_folder
from reelwright.media import FilmInfo, FilmSource, read_frames
from reelwright.pixels import Planes

# All films in hand together take at most this share of the free space.
DISK_SHARE = 0.25
# A source that is hardly smaller than its samples is read as quickly as they would be.
COMPRESSED = 0.9


@contextmanager
def spool_folder() -> Iterator[Path | None]:
    """For one run whose workers are all on this machine. None if TMPDIR cannot be written."""
    with ExitStack() as stack:
        folder = None
        with suppress(OSError):
            folder = stack.enter_context(scratch_folder())
        yield folder


@dataclass(frozen=True)
class Spool:
    """One film's frames: a file for each range that was scanned, named by its first frame."""

    folder: Path

    def suits(self, source: FilmSource, info: FilmInfo, films_in_hand: int, most_bytes: float) -> bool:
        size = info.count * _Record(info).words.nbytes
        try:
            room = shutil.disk_usage(self.folder.parent).free * DISK_SHARE / films_in_hand
        except OSError:
            return False
        return source.size / COMPRESSED < size <= min(room, most_bytes)

    def keep(self, decoded: Iterator[Planes], info: FilmInfo, frames: range) -> Iterator[Planes]:
        """Passes `frames` on, and stores them for as long as the disk takes them."""
        record = _Record(info)
        with suppress(OSError):
            self.folder.mkdir(exist_ok=True)
        for number, planes in zip(frames, decoded, strict=True):
            for place, samples in zip(record.planes, planes, strict=True):
                place[...] = samples
            record.words[0] = record.checksum(number)
            with suppress(OSError), (self.folder / str(frames.start)).open("ab") as file:
                file.write(record.words.data)
            yield planes

    def read(self, source: FilmSource, info: FilmInfo, frames: range, threads: int) -> Iterator[Planes]:
        done = 0
        with suppress(OSError):
            starts = sorted(int(path.name) for path in self.folder.iterdir())
            while done < len(frames) and (planes := self._stored(info, frames[done], starts)):
                yield planes
                done += 1
        with closing(read_frames(source, info, frames[done:], threads)) as rest:  # type: ignore[type-var]
            yield from rest

    def _stored(self, info: FilmInfo, number: int, starts: list[int]) -> Planes | None:
        start = max((start for start in starts if start <= number), default=None)
        if start is None:
            return None
        record = _Record(info)
        with (self.folder / str(start)).open("rb", buffering=0) as file:
            file.seek((number - start) * record.words.nbytes)
            whole = file.readinto(record.words.data) == record.words.nbytes
        return record.planes if whole and record.words[0] == record.checksum(number) else None

    def remove(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)


class _Record:
    """A checksum, and then one frame's planes."""

    def __init__(self, info: FilmInfo) -> None:
        format = info.format
        shapes = [format.plane_shape(at, info.height, info.width) for at in range(format.colour_planes + format.alpha)]
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        self.words = np.zeros(2 + ends[-1] * format.dtype.itemsize // 8, np.uint64)
        parts = np.split(self.words[1:].view(format.dtype), ends)
        self.planes = tuple(part.reshape(shape) for part, shape in zip(parts, shapes, strict=False))

    def checksum(self, number: int) -> np.uint64:
        return self.words[1:].sum(initial=number + 1)
