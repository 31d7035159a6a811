"""The workers' part of a delivery. Each range of the master is decoded once, for all formats."""

import posixpath
from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, replace
from typing import Self

import cv2

from reelwright.job.runner import Worker
from reelwright.job.steps.heartbeat_store import HeartbeatStore, with_heartbeat
from reelwright.media import (
    FilmInfo,
    FilmSource,
    Joined,
    Output,
    Segment,
    SegmentWriter,
    check_images,
    finish_images,
    frame_md5,
    join_segments,
    open_output,
    place_images,
    probe,
    read_frames,
    write_images,
    write_segment,
)
from reelwright.media.orientation import upright
from reelwright.store.base import Store


@dataclass(frozen=True)
class FrameNames:
    head: str
    first: int = 0
    digits: int = 7
    tail: str = ""

    @classmethod
    def like(cls, name: str, first: int) -> Self:
        """Those of a sequence whose first file has this name and number."""
        stem = posixpath.splitext(name)[0]
        head, number, tail = stem.rpartition(str(first))
        bare = head.rstrip("0")
        return cls(bare, first, len(head) - len(bare) + len(number), tail)

    def __call__(self, frame: int) -> str:
        return f"{self.head}{self.first + frame:0{self.digits}d}{self.tail}"


@dataclass(frozen=True)
class Published:
    source: FilmSource
    info: FilmInfo

    def part(self, frames: range) -> "Published":
        return Published(self.source.part(frames), self.info.part(frames))


@dataclass(frozen=True)
class OpenTask:
    dest: Store
    key: str
    rate: str

    def __call__(self, worker: Worker) -> Published:
        source = open_output(self.dest, self.key)
        return Published(source, probe(with_heartbeat(source, worker), self.rate))


@dataclass(frozen=True)
class EncodeTask:
    master: Published
    frames: range
    checksums: Sequence[str]
    shelf: Store
    outputs: dict[str, Output]
    """By the key of the segment to write."""

    def __call__(self, worker: Worker) -> list[Segment]:
        source, info = self.master.source, self.master.info
        with ExitStack() as files:
            writers = {key: files.enter_context(self._open(files, key, output)) for key, output in self.outputs.items()}
            decoded = read_frames(source, info, self.frames)
            for frame, planes, checksum in zip(self.frames, decoded, self.checksums, strict=True):
                if frame_md5(planes, info.format) != checksum:
                    raise source.fault(f"frame {frame} is not as it was published; run `reelwright verify`")
                for writer in writers.values():
                    writer.write(planes)
                worker.on_frames(1)
        return [Segment(self.shelf, key, self.frames, crcs=writer.crcs) for key, writer in writers.items()]

    def _open(self, files: ExitStack, key: str, output: Output) -> AbstractContextManager[SegmentWriter]:
        if output.suffix:
            return write_segment(files.enter_context(self.shelf.create(key)), output)
        return write_images(self.shelf, key, output, self.master.source, self.frames.start)


@dataclass(frozen=True)
class PlaceTask:
    """Gives a range of image files their names, and returns their sizes."""

    master: Published
    segment: Segment
    output: Output
    folder: str
    names: FrameNames | None

    def __call__(self, worker: Worker) -> dict[str, int]:
        shelf = HeartbeatStore(self.segment.store, worker)
        segment, source = replace(self.segment, store=shelf), self.master.source
        sizes = check_images(segment, self.output, source, self.folder, self.names)
        place_images(segment, self.output, source, shelf, self.folder, self.names)
        return sizes


@dataclass(frozen=True)
class JoinTask:
    """Writes a movie, or the sound of a folder whose frames have these `sizes`."""

    master: Published
    segments: Sequence[Segment]
    output: Output
    key: str
    sizes: dict[str, int]

    def __call__(self, worker: Worker) -> Joined:
        source, shelf = with_heartbeat(self.master.source, worker), HeartbeatStore(self.segments[0].store, worker)
        if self.output.suffix:
            return join_segments(self.segments, self.output, source, self.master.info, shelf, self.key)
        return finish_images(self.sizes, self.output, source, self.master.info, shelf, self.key)


@dataclass(frozen=True)
class MaskTask:
    mask: Published
    frames: range
    shelf: Store
    folder: str
    names: FrameNames
    clock: Output
    """Where pictures are held to fill a gap in the timing, their masks are held too."""

    def __call__(self, worker: Worker) -> None:
        source, info = self.mask.source, self.mask.info
        for frame, (plane,) in zip(self.frames, read_frames(source, info, self.frames), strict=True):
            png = cv2.imencode(".png", upright(plane, info.video.display_matrix))[1]
            for slot in range(self.clock.slot(frame), self.clock.slot(frame + 1)):
                self.shelf.write(f"{self.folder}/{self.names(slot)}.png", png.tobytes())
            worker.on_frames(0)
