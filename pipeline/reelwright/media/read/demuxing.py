"""Opens a file as media and as nothing else."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import BinaryIO, NoReturn

import av
from av.container import InputContainer
from av.stream import Discard, Disposition, Stream

from reelwright.errors import FilmError
from reelwright.media.callbacks import FirstFailure
from reelwright.store.base import Store

# Each of these holds its own pictures and sound. Playlists and lists of files (HLS, DASH, concat, IMF) are left out.
DEMUXERS = "matroska,mov,mxf,avi,mpeg,mpegts,dv,asf,flv,ogg,nut,yuv4mpegpipe,mpegvideo,h264,hevc,wav,w64,gif"
BUFFER_BYTES = 1 << 18


class _Reader:
    """Shows FFmpeg no file name, and answers a seek outside the file as it expects instead of raising."""

    def __init__(self, file: BinaryIO, failure: FirstFailure) -> None:
        self.read, self.seek = failure.guard(file.read, b""), failure.guard(self._seek, -1)
        self.tell, self._file = file.tell, file

    def _seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_END:
            offset, whence = self._file.seek(0, io.SEEK_END) + offset, io.SEEK_SET
        return self._file.seek(offset, whence) if whence != io.SEEK_SET or 0 <= offset < 1 << 43 else -1


@contextmanager
def open_media(store: Store, key: str, version: str | None = None) -> Iterator[InputContainer]:
    url = f"{store.url.rstrip('/')}/{key}"
    options = {"format_whitelist": DEMUXERS, "protocol_whitelist": "none", "fflags": "-genpts"}
    failure = FirstFailure()
    with store.open(key, version) as file, failure.raised():
        try:
            container = av.open(
                _Reader(file, failure),
                "r",
                container_options=options,
                metadata_errors="replace",
                buffer_size=BUFFER_BYTES,
                io_open=_refuse,
            )
        except av.FFmpegError as error:
            cause = "it is no video of a known kind, or it is damaged or cut short"
            raise FilmError(f"{url}: {cause}; check that it plays, and copy it again") from error
        with container:
            yield container


def demux(container: InputContainer, streams: Sequence[Stream]) -> Iterator[av.Packet]:
    """The packets of `streams` that hold data. Where the container allows, the others are not even read."""
    wanted = {stream.index for stream in streams}
    for stream in container.streams:
        stream.discard = Discard.default if stream.index in wanted else Discard.all
    packets = container.demux(list(streams)) if streams else iter(())
    while True:
        try:
            packet = next(packets)
        except (StopIteration, IndexError):  # PyAV raises the latter at the end if a stream appeared in mid-file.
            return
        if packet.size:
            yield packet


def picture_streams(container: InputContainer) -> list[av.VideoStream]:
    stills = Disposition.attached_pic | Disposition.timed_thumbnails
    return [stream for stream in container.streams.video if not stream.disposition & stills]


def video_stream(container: InputContainer, index: int) -> av.VideoStream:
    return next(stream for stream in container.streams.video if stream.index == index)


def _refuse(url: str, flags: int, options: dict[str, str]) -> NoReturn:
    raise FilmError(f"a source refers to {url!r}, but only self-contained files are read; export it as one")
