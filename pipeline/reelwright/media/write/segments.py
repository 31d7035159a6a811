"""Encodes one chunk's frames. A segment is a Matroska file; `images` writes the formats that have a file a frame."""

import re
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from fractions import Fraction
from typing import BinaryIO

import av
import numpy as np

from reelwright.media.filters import FilterChain
from reelwright.media.info import Video
from reelwright.media.output import Output
from reelwright.media.planes import frame_md5, pixel_format, to_frame, to_planes
from reelwright.media.write.conversion import Converter
from reelwright.media.write.encoders import choose_encoder
from reelwright.media.write.movie import Movie, write_movie
from reelwright.pixels import Planes

TICK = Fraction(1, 1000)
"""A segment's timestamps count its frames in these. Joining gives them the source's."""


class SegmentWriter(ABC):
    def __init__(self, output: Output) -> None:
        self.checksums: list[str] = []
        """`frame_md5` of what each frame decodes to. Whole once the segment is closed; empty for a mask."""
        self.crcs: list[int] = []
        """CRC-32 of each packet or image file, in the order of storage."""
        self._output, self._count = output, 0

    def write(self, planes: Planes) -> None:
        given = self._output.given
        count = given.format.colour_planes + given.format.alpha
        expected = [given.format.plane_shape(plane, given.height, given.width) for plane in range(count)]
        if [plane.shape for plane in planes] != expected:
            raise ValueError(f"planes of {[plane.shape for plane in planes]} were given for {expected}")
        self._encode(planes)
        self._count += 1

    @abstractmethod
    def _encode(self, planes: Planes) -> None: ...


@contextmanager
def write_segment(sink: BinaryIO, output: Output, threads: int = 1) -> Iterator[SegmentWriter]:
    with write_movie(sink, "matroska", output.video) as movie:
        writer = (_MaskWriter if output.kind == "mask" else MovieWriter)(movie, output, threads)
        yield writer
        writer.flush()


class MovieWriter(SegmentWriter):
    def __init__(self, movie: Movie, output: Output, threads: int, tick: Fraction = TICK) -> None:
        super().__init__(output)
        video = output.video
        codec, layout, options = choose_encoder(output)
        stream = movie.container.add_stream(codec, video.rate, options, width=video.width, height=video.height)
        assert isinstance(stream, av.VideoStream)
        stream.pix_fmt, stream.codec_context.time_base = layout, 1 / video.rate
        stream.codec_context.thread_count = threads
        movie.describe_picture(stream)
        movie.start()
        self._movie, self._stream, self._tick, self._threads = movie, stream, tick, threads
        self._convert = Converter(output.given, video)
        self._tags = FilterChain(_tagging_filters(video))
        self._decoder = _decoder_for(stream.codec_context) if output.lossy else None

    def flush(self) -> None:
        self._store(self._stream.encode(None))
        self._check(None)

    def _encode(self, planes: Planes) -> None:
        planes, format = self._convert(planes), self._output.video.format
        if self._output.kind != "ffv1":
            self._store(self._packets(planes))
        elif self._threads == 1:
            self.checksums.append(frame_md5(planes, format))
            self._store(self._packets(planes))
        else:  # The checksum takes half as long as eight threads need to code the frame.
            with ThreadPoolExecutor(1) as beside:
                checksum = beside.submit(frame_md5, planes, format)
                self._store(self._packets(planes))
            self.checksums.append(checksum.result())

    def _packets(self, planes: Planes) -> list[av.Packet]:
        video = self._output.video
        frame = to_frame(planes, video.format)
        frame.pts, frame.time_base = self._count, 1 / video.rate
        frame.color_range, frame.colorspace = video.colour.range, video.colour.matrix
        frame.color_primaries, frame.color_trc = video.colour.primaries, video.colour.transfer
        return self._stream.encode(self._tags.apply(frame))

    def _store(self, packets: list[av.Packet]) -> None:
        for packet in packets:
            self._check(packet)
            self.crcs.append(
                zlib.crc32(_with_lengths(bytes(packet)) if self._output.kind == "h264" else memoryview(packet))
            )
            packet.time_base, packet.duration = self._tick, 1
            self._movie.container.mux(packet)

    def _check(self, packet: av.Packet | None) -> None:
        for frame in self._decoder.decode(packet) if self._decoder else ():
            format = pixel_format(frame.format)
            self.checksums.append(frame_md5(to_planes(frame, format), format))


class _MaskWriter(MovieWriter):
    """Every frame is a key frame, so all empty masks have the same packet, which is coded once."""

    _empty = b""

    def _packets(self, planes: Planes) -> list[av.Packet]:
        mask = planes[0].astype(bool, copy=False)
        marked = mask.any()
        if marked or not self._empty:
            packets = super()._packets((mask.view(np.uint8) * np.uint8(255),))
            self._empty = self._empty if marked else bytes(packets[0])
            return packets
        packet = av.Packet(self._empty)
        packet.stream, packet.is_keyframe, packet.pts, packet.dts = self._stream, True, self._count, self._count
        return [packet]


def _tagging_filters(video: Video) -> list[tuple[str, str]]:
    """FFV1 and ProRes record these in every frame, and PyAV's frames have no way to set them."""
    filters = []
    if video.field_order != "progressive":
        filters.append(("setfield", "tff" if video.field_order == "top_first" else "bff"))
    if aspect := video.sample_aspect:
        filters.append(("setsar", f"sar={aspect}:max={max(aspect.numerator, aspect.denominator)}"))
    return filters


def _with_lengths(packet: bytes) -> bytes:
    """An H.264 packet as a container stores it: each unit after its length, not after a start code."""
    return b"".join(len(unit).to_bytes(4) + unit for unit in re.split(b"\0?\0\0\1", packet)[1:])


def _decoder_for(encoder: av.VideoCodecContext) -> av.VideoCodecContext:
    decoder = av.CodecContext.create(encoder.codec.canonical_name, "r")
    assert isinstance(decoder, av.VideoCodecContext)
    decoder.width, decoder.height, decoder.thread_count = encoder.width, encoder.height, 1
    decoder.extradata, decoder.codec_tag = encoder.extradata, encoder.codec_tag
    return decoder
