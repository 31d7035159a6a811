"""Writes a Matroska, QuickTime or MP4 file whose first track is the picture."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from fractions import Fraction
from typing import BinaryIO

import av
from av.container import OutputContainer

from reelwright.media.callbacks import FirstFailure
from reelwright.media.formats import matroska
from reelwright.media.info import Video
from reelwright.media.read.demuxing import BUFFER_BYTES
from reelwright.store.base import expect_header

MUXERS = {".mkv": "matroska", ".mov": "mov", ".mp4": "mp4"}
# Matroska's list of tracks ends well within this.
HEAD_BYTES = 1 << 20
_FIELD_ORDERS = {"progressive": 1, "top_first": 2, "bottom_first": 3}
_OPTIONS = {
    # No random identifiers: the same frames give the same file.
    "fflags": "+bitexact",
    # The header has to be readable as soon as it is written.
    "flush_packets": "1",
    # Packets arrive in order. The default would hold ten seconds of frames while it waits for a subtitle.
    "max_interleave_delta": "200000",
}


class _HeadKeeper:
    """Remembers the start of what is written, because a sink cannot be read back."""

    def __init__(self, sink: BinaryIO, failure: FirstFailure) -> None:
        self.write, self.seek = failure.guard(self._write, None), failure.guard(sink.seek, -1)
        self.head, self.tell, self._sink = io.BytesIO(), sink.tell, sink

    def _write(self, data: bytes) -> int | None:
        if (position := self.tell()) < HEAD_BYTES:
            self.head.seek(position)
            self.head.write(data[: HEAD_BYTES - position])
        return self._sink.write(data)


@dataclass
class Movie:
    container: OutputContainer
    video: Video
    muxer: str
    head: io.BytesIO
    sink: BinaryIO
    title: str = ""
    """Of the picture track."""
    delays: dict[int, Fraction] = field(default_factory=dict)
    attachments: list[tuple[str, str, bytes]] = field(default_factory=list)
    """Name, media type and content. They are added last, so that streams and tracks count alike."""

    def describe_picture(self, stream: av.VideoStream) -> None:
        video, codec = self.video, stream.codec_context
        codec.framerate, codec.field_order = video.rate, _FIELD_ORDERS[video.field_order]
        codec.color_range, codec.colorspace = video.colour.range, video.colour.matrix
        codec.color_primaries, codec.color_trc = video.colour.primaries, video.colour.transfer
        if video.sample_aspect:
            codec.sample_aspect_ratio = video.sample_aspect
        if video.display_matrix:
            stream.set_display_matrix(video.display_matrix)

    def make_room_before_zero(self, track: int, start: Fraction) -> Fraction:
        """Matroska has no time before zero: a track that starts there is stored late, and its header says how much.

        Returns the seconds to add to the track's packets, beyond what the muxer adds for a codec's own delay.
        """
        if self.muxer != "matroska" or start >= 0:
            return Fraction(0)
        extra = -start - matroska.codec_delay(self.head.getvalue(), track)
        if extra < Fraction(1, 2000):
            return Fraction(0)
        self.delays[track] = -start
        return extra

    def start(self) -> None:
        """Write the header, once all tracks are added."""
        title = self.title
        if self.muxer == "matroska":
            title = matroska.reserving_name(title, len(self.container.streams))
        if title:
            self.container.streams[0].metadata["title"] = title
        for attachment in self.attachments:
            self.container.add_attachment(*attachment)
        expect_header(self.sink, sum(len(content) for *_, content in self.attachments))
        self.container.start_encoding()


@contextmanager
def write_movie(sink: BinaryIO, muxer: str, video: Video, **options: str) -> Iterator[Movie]:
    failure = FirstFailure()
    keeper = _HeadKeeper(sink, failure)
    container = av.open(keeper, "w", muxer, container_options=_OPTIONS | options, buffer_size=BUFFER_BYTES)
    movie = Movie(container, video, muxer, keeper.head, sink)
    try:
        yield movie
    except BaseException:
        with suppress(Exception):  # Closing would only repeat a failure of the sink, or hide the first one.
            container.close()
        raise
    with failure.raised():
        container.close()
    if muxer == "matroska":
        position, tracks = matroska.complete_tracks(keeper.head.getvalue(), video, movie.title, movie.delays)
        sink.seek(position)
        sink.write(tracks)
        sink.seek(0, io.SEEK_END)
