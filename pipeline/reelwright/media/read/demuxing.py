"""Opens a file as media and as nothing else."""

import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import BinaryIO, NoReturn

import av
from av.container import InputContainer
from av.stream import Discard, Disposition, Stream

from reelwright.errors import FilmError
from reelwright.media.callbacks import FirstFailure
from reelwright.media.formats import wave
from reelwright.media.source import FilmSource
from reelwright.store.base import Entry, Store

# Each of these holds its own pictures and sound. Playlists and lists of files (HLS, DASH, concat, IMF) are left out.
DEMUXERS = (
    "matroska,mov,mxf,avi,mpeg,mpegts,dv,asf,flv,ogg,rm,nut,yuv4mpegpipe,mpegvideo,h264,hevc,gif,"
    "wav,w64,aiff,caf,au,flac,wv,tta,ape"
)
BUFFER_BYTES = 1 << 18
LOOK_AHEAD_BYTES = 1 << 28


class _Reader:
    """Files of these lengths, end to end. It has no name for FFmpeg to go by, and answers a bad seek with -1."""

    def __init__(self, parts: Sequence[tuple[BinaryIO, int]], failure: FirstFailure) -> None:
        self.read, self._parts, self._position = failure.guard(self._read, b""), parts, 0

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + (0, self._position, sum(length for _, length in self._parts))[whence]
        if not 0 <= position < 1 << 43:
            return -1
        self._position = position
        return position

    def _read(self, size: int) -> bytes:
        offset = self._position
        for file, length in self._parts:
            if offset < length:
                file.seek(offset)
                data = file.read(min(size, length - offset))
                self._position += len(data)
                return data
            offset -= length
        return b""


@contextmanager
def open_media(store: Store, key: str, version: str | None = None) -> Iterator[InputContainer]:
    with store.open(key, version) as file, _open([(file, file.seek(0, io.SEEK_END))], store.locate(key)) as container:
        yield container


@contextmanager
def open_video(source: FilmSource, **options: str) -> Iterator[InputContainer]:
    with ExitStack() as files:
        parts = [(files.enter_context(source.store.open(part.key, part.version)), part.size) for part in source.files]
        yield files.enter_context(_open(parts, source.url, "video", **options))


@contextmanager
def open_with_sound(source: FilmSource) -> Iterator[InputContainer]:
    """A track that is silent at first has no known format until the demuxer has looked further ahead."""
    with open_video(source) as container:
        if all(stream.sample_rate for stream in container.streams.audio if stream.codec_context):
            yield container
            return
    with open_video(source, probesize=str(LOOK_AHEAD_BYTES), analyzeduration=str(3600 * av.time_base)) as container:
        yield container


@contextmanager
def open_sound(store: Store, entry: Entry) -> Iterator[InputContainer]:
    with store.open(entry.key, entry.version) as file:
        end = wave.true_end(file, entry.size)
        options = {"ignore_length": "1"} if end else {}
        with _open([(file, end or entry.size)], store.locate(entry.key), "sound", **options) as container:
            yield container


@contextmanager
def _open(
    parts: Sequence[tuple[BinaryIO, int]], url: str, kind: str = "video", **options: str
) -> Iterator[InputContainer]:
    options |= {"format_whitelist": DEMUXERS, "protocol_whitelist": "none", "fflags": "-genpts"}
    failure = FirstFailure()
    with failure.raised():
        try:
            container = av.open(
                _Reader(parts, failure),
                "r",
                container_options=options,
                metadata_errors="replace",
                buffer_size=BUFFER_BYTES,
                io_open=_refuse,
            )
        except (av.error.ArgumentError, av.error.PatchWelcomeError) as error:  # The first is the whitelist's.
            raise FilmError(f"{url}: it is no {kind} of a supported kind; convert it to Matroska first") from error
        except av.FFmpegError as error:
            cause = f"it is no {kind} of a known kind, or it is damaged or cut short"
            raise FilmError(f"{url}: {cause}; check that it plays, and copy it again") from error
        with container:
            yield container


def demux(
    container: InputContainer, streams: Sequence[Stream], on_late_stream: Callable[[], None] = lambda: None
) -> Iterator[av.Packet]:
    """The packets of `streams` that hold data. Where the container allows, the others are not even read."""
    wanted = {stream.index for stream in streams}
    for stream in container.streams:
        stream.discard = Discard.default if stream.index in wanted else Discard.all
    packets = container.demux(list(streams)) if streams else iter(())
    while True:
        try:
            packet = next(packets)
        except StopIteration:
            return
        except IndexError:  # PyAV raises it at the end if a stream appeared in mid-file.
            return on_late_stream()
        if packet.size:
            yield packet


def picture_streams(container: InputContainer) -> list[av.VideoStream]:
    stills = Disposition.attached_pic | Disposition.timed_thumbnails
    return [stream for stream in container.streams.video if not stream.disposition & stills]


def video_stream(container: InputContainer, index: int) -> av.VideoStream:
    return next(stream for stream in container.streams.video if stream.index == index)


def _refuse(url: str, flags: int, options: dict[str, str]) -> NoReturn:
    raise FilmError(f"a source refers to {url!r}, but only self-contained files are read; export it as one")
