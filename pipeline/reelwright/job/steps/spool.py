"""Frames that the scan has decoded, kept on the local disk so that chunks need not decode them again.

It is only ever a short cut: whatever is missing or damaged here is read from the source.
"""

import math
import shutil
import time
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from reelwright.job.process.scratch import scratch_folder
from reelwright.job.runner import Worker
from reelwright.media import FilmInfo, FilmSource, read_frames
from reelwright.pixels import Planes

# All films in hand together take at most this share of the free space.
DISK_SHARE = 0.25
# A source that is hardly smaller than its samples is read as quickly as they would be.
COMPRESSED = 0.9
# Frames that no chunk has asked for in so long belong to a film that failed, or whose chunks ran on other nodes.
FORGOTTEN_SECONDS = 1800
BEGUN = "begun"
"""A mark in a film's folder: a chunk has read from it."""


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

    name: str
    most_bytes: float
    root: Path | None = None
    """None where each node has a folder of its own, `Worker.spool`."""

    def at(self, worker: Worker) -> "Spool":
        return replace(self, root=self.root or worker.spool)

    def keep(self, decoded: Iterator[Planes], info: FilmInfo, frames: range) -> Iterator[Planes]:
        """Passes `frames` on, and stores them if there is room."""
        record = _Record(info)
        path = self._reserve(str(frames.start), len(frames) * record.words.nbytes)
        for number, planes in zip(frames, decoded, strict=True):
            if path:
                for place, samples in zip(record.planes, planes, strict=True):
                    place[...] = samples
                record.words[0] = record.checksum(number)
                with suppress(OSError), path.open("r+b") as file:
                    file.seek((number - frames.start) * record.words.nbytes)
                    file.write(record.words.data)
            yield planes

    def read(self, source: FilmSource, info: FilmInfo, frames: range, threads: int) -> Iterator[Planes]:
        files: dict[int, Path] = {}
        with suppress(OSError):
            if self.root:
                files = {int(path.name): path for path in (self.root / self.name).glob("[0-9]*")}
                (self.root / self.name / BEGUN).touch()
        starts, number = sorted(files), frames.start
        while number < frames.stop:
            later = bisect_right(starts, number)
            if later and (planes := _stored(files[starts[later - 1]], info, number)):
                yield planes
                number += 1
                continue
            gap = range(number, min([*starts[later : later + 1], frames.stop]))
            with closing(read_frames(source, info, gap, threads)) as decoded:  # type: ignore[type-var]
                yield from decoded
            number = gap.stop

    def remove(self) -> None:
        if self.root:
            shutil.rmtree(self.root / self.name, ignore_errors=True)

    def _reserve(self, name: str, size: int) -> Path | None:
        """The file gets its size at once, so that other workers count it."""
        if not self.root:
            return None
        path = self.root / self.name / name
        with suppress(OSError):
            path.parent.mkdir(exist_ok=True)
            with path.open("wb") as file:
                file.truncate(size)
            if _size(path.parent) <= self.most_bytes and _make_room(self.root, path.parent):
                return path
            path.unlink()
        return None


def is_worth_keeping(source: FilmSource, info: FilmInfo) -> bool:
    return source.size / COMPRESSED < info.count * _Record(info).words.nbytes


def _make_room(root: Path, own: Path) -> bool:
    """Nothing tells a node that a film is done, so the frames of those whose chunks began first give way."""
    sizes = {folder: _size(folder) for folder in root.iterdir() if folder.is_dir()}
    excess = sum(sizes.values()) - DISK_SHARE * (shutil.disk_usage(root).free + sum(sizes.values()))
    for folder in sorted(sizes.keys() - {own}, key=lambda folder: folder.stat().st_mtime) if excess > 0 else ():
        if excess > 0 and ((folder / BEGUN).exists() or time.time() - folder.stat().st_mtime > FORGOTTEN_SECONDS):
            shutil.rmtree(folder, ignore_errors=True)
            excess -= sizes[folder]
    return excess <= 0


def _size(folder: Path) -> int:
    size = 0
    for path in folder.glob("*"):
        with suppress(OSError):  # another worker has removed it
            size += path.stat().st_size
    return size


def _stored(path: Path, info: FilmInfo, number: int) -> Planes | None:
    record = _Record(info)
    with suppress(OSError), path.open("rb", buffering=0) as file:
        file.seek((number - int(path.name)) * record.words.nbytes)
        if file.readinto(record.words.data) == record.words.nbytes and record.words[0] == record.checksum(number):
            return record.planes
    return None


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
