"""Encodes frames as DPX, TIFF or EXR files, with the headers that their sources had."""

import zlib
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

from reelwright.media.formats import dpx, exr, scan_headers, tiff
from reelwright.media.orientation import code_of, upright
from reelwright.media.output import Output
from reelwright.media.planes import frame_md5
from reelwright.media.read.demuxing import open_video
from reelwright.media.source import FilmSource
from reelwright.media.threads import transfers
from reelwright.media.write.conversion import Converter
from reelwright.media.write.segments import SegmentWriter
from reelwright.pixels import Planes
from reelwright.store.base import Store

# Bytes. Room for a DPX header with user data.
HEADER_BYTES = 1 << 16


@contextmanager
def write_images(
    store: Store, folder: str, output: Output, source: FilmSource | None = None, first: int = 0, threads: int = 1
) -> Iterator[SegmentWriter]:
    """A segment of files that are named by the film's frames, from `first` on. They take the headers of `source`."""
    threads = transfers(store, threads)
    with ThreadPoolExecutor(threads) as pool:
        writer = _ImageWriter(store, folder, output, source, first, pool, threads)
        yield writer
        writer.wait(0)


class _ImageWriter(SegmentWriter):
    def __init__(
        self,
        store: Store,
        folder: str,
        output: Output,
        source: FilmSource | None,
        first: int,
        pool: ThreadPoolExecutor,
        threads: int,
    ) -> None:
        super().__init__(output)
        self._store, self._folder, self._source, self._first = store, folder, source, first
        self._pool, self._threads, self._running = pool, threads, deque[Future[tuple[str, int]]]()
        given, stored = output.given, output.video
        self._convert = Converter(given, replace(stored, width=given.width, height=given.height))

    def wait(self, left: int) -> None:
        """Until only so many frames are in hand."""
        while len(self._running) > left:
            checksum, crc = self._running.popleft().result()
            self.checksums.append(checksum)
            self.crcs.append(crc)

    def _encode(self, planes: Planes) -> None:
        self.wait(self._threads - 1)
        self._running.append(self._pool.submit(self._write_file, planes, self._first + self._count))

    def _write_file(self, planes: Planes, frame: int) -> tuple[str, int]:
        planes = self._convert(planes)
        if self._output.turned:
            planes = tuple(upright(plane, self._output.given.display_matrix) for plane in planes)
        data, planes = self._file(planes, frame)
        with self._store.create(f"{self._folder}/{frame}") as sink:
            sink.write(data)
        return frame_md5(planes, self._output.video.format), zlib.crc32(data)

    def _file(self, planes: Planes, frame: int) -> tuple[bytes | bytearray, Planes]:
        """Its bytes, and what they decode to."""
        output = self._output
        if output.kind == "exr":
            return exr.encode(
                planes, output.video, self._source_file(frame, -1), output.timecode_at(output.slot(frame))
            )
        if output.kind == "tiff":
            return tiff.encode(planes, output.video), planes
        return dpx.encode(planes, output.video.format.bits, self._dpx_header(frame)), planes

    def _dpx_header(self, frame: int) -> bytes:
        output, source = self._output, self._source
        timecode = output.timecode_at(output.slot(frame))
        if source and source.is_sequence:
            header = self._source_file(frame, HEADER_BYTES)
            if dpx.is_header(header) and HEADER_BYTES < dpx.header_length(header) < source.frame_file(frame).size:
                header = self._source_file(frame, dpx.header_length(header))
        else:
            header = scan_headers.header_of(self._carried, frame)
        # Another orientation means that the master has been turned since, or that the header is damaged.
        if not dpx.is_header(header) or code_of(dpx.display_matrix(header)) != code_of(output.video.display_matrix):
            return dpx.with_timecode(dpx.new_header(output.video), timecode)
        header = header[: dpx.header_length(header)]
        return (
            dpx.with_timecode(header, timecode)
            if source and source.is_sequence and not source.has_frame(frame)
            else header
        )

    @cached_property
    def _carried(self) -> bytes:
        if self._source is None or not self._output.keeps_headers:
            return b""
        with open_video(self._source) as container:
            return scan_headers.attached(container)

    def _source_file(self, frame: int, size: int) -> bytes:
        source = self._source
        if source is None or not source.is_sequence or not self._output.keeps_headers:
            return b""
        return source.read_file(source.frame_file(frame), size)
