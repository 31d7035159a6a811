"""Joins segments by copying their packets, and adds the rest of the source once."""

import heapq
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from itertools import dropwhile, islice
from typing import BinaryIO

import av
from av.container import InputContainer

from reelwright.media import timecode
from reelwright.media.formats import dpx, scan_headers
from reelwright.media.info import FilmInfo
from reelwright.media.join.clocks import PictureClock
from reelwright.media.join.folder import FrameStem, check_images, finish_images, place_images
from reelwright.media.join.pieces import Joined, Segment
from reelwright.media.join.tracks import Tracks, kept_tags, packet_time
from reelwright.media.output import Output
from reelwright.media.read.demuxing import demux, open_media, open_sound, open_with_sound
from reelwright.media.source import FilmSource
from reelwright.media.threads import in_order, transfers
from reelwright.media.write.movie import MUXERS, Movie, write_movie
from reelwright.store.base import Store

# x264 shows a frame at most this many places before it stores it.
H264_REORDERING = 2


def join_segments(
    segments: Sequence[Segment],
    output: Output,
    source: FilmSource,
    info: FilmInfo,
    store: Store,
    key: str,
    tags: Mapping[str, str] | None = None,
    frame_stem: FrameStem = None,
) -> Joined:
    """Write the whole film to `key`. A file appears whole or not at all, and so does each frame of a folder."""
    edges = [0, *(edge for segment in segments for edge in (segment.frames.start, segment.frames.stop)), info.count]
    if edges[::2] != edges[1::2]:
        raise ValueError(f"the segments do not cover frames 0 to {info.count} once each")
    try:
        if not output.suffix:
            sizes: dict[str, int] = {}
            for segment in segments:
                sizes |= check_images(segment, output, source, key, frame_stem)
            for segment in segments:
                place_images(segment, output, source, store, key, frame_stem)
            return finish_images(sizes, output, source, info, store, key)
        with store.create(key) as sink:
            notices = _write_film(sink, segments, output, source, info, tags or {})
            return Joined((key,), sink.tell(), tuple(notices))
    except av.FFmpegError as error:
        cause = f"its sound or subtitles cannot be carried over ({str(error.strerror).lower()})"
        raise source.fault(f"{cause}; check that they play, and copy the film again") from error


def _write_film(
    sink: BinaryIO,
    segments: Sequence[Segment],
    output: Output,
    source: FilmSource,
    info: FilmInfo,
    tags: Mapping[str, str],
) -> list[str]:
    clock, muxer = PictureClock.of(info, output), MUXERS[output.suffix]
    with ExitStack() as inputs, write_movie(sink, muxer, output.video, **_muxer_options(muxer, clock)) as movie:
        with segments[0].reading(), open_media(segments[0].store, segments[0].key) as first:
            template, coding = first.streams.video[0], _coding(first)
            picture = movie.container.add_stream_from_template(template, opaque=True)
            if output.kind.startswith("prores"):  # The tag is all that tells its profiles apart.
                picture.codec_context.codec_tag = template.codec_context.codec_tag
        movie.describe_picture(picture)
        picture.time_base = clock.time_base
        tracks = Tracks(movie, clock.origin)
        if output.kind != "mask":
            _add_source(movie, tracks, source, info, inputs)
        movie.container.metadata.update(tags)
        movie.start()
        frames = inputs.enter_context(closing(_picture_packets(segments, output, clock, coding, picture)))
        for packet in heapq.merge(frames, tracks.packets(), key=packet_time):
            movie.container.mux(packet)
    return tracks.notices


def _muxer_options(muxer: str, clock: PictureClock) -> dict[str, str]:
    if muxer == "matroska":
        return {"avoid_negative_ts": "disabled"}
    # The start of a track is rounded to the movie's time scale, which is a millisecond by default.
    scale = clock.time_base.denominator * -(-10_000 // clock.time_base.denominator)
    scales = {"movie_timescale": str(scale)} if scale <= 120_000 else {}
    return scales | {"movflags": "+use_metadata_tags"}


def _add_source(movie: Movie, tracks: Tracks, source: FilmSource, info: FilmInfo, inputs: ExitStack) -> None:
    for entry, start in zip(source.sound, info.sound.starts(), strict=False):
        tracks.add_sound_file(inputs.enter_context(open_sound(source.store, entry)), info.index.seconds(0) + start)
    picture = movie.container.streams[0]
    movie.container.metadata.update(info.tags)
    if source.is_sequence and info.tags and movie.muxer == "matroska":
        headers = scan_headers.pack(_dpx_headers(source, info.count))
        movie.attachments.append((scan_headers.NAME, scan_headers.MEDIA_TYPE, headers))
    if not source.is_sequence:
        container = inputs.enter_context(open_with_sound(source))
        movie.container.metadata.update(kept_tags(container.metadata))
        picture.metadata.update(kept_tags(container.streams[info.stream].metadata))
        picture.disposition = container.streams[info.stream].disposition
        movie.title = picture.metadata.pop("title", "")
        tracks.add_chapters(container)
        tracks.add_video_file(container, info.stream, info.sound)
    if info.timecode and movie.muxer == "matroska":
        movie.container.metadata["timecode"] = picture.metadata["timecode"] = info.timecode
    elif info.timecode and timecode.PATTERN.fullmatch(info.timecode):
        picture.metadata["timecode"] = info.timecode
    elif info.timecode:
        tracks.notices.append(f"its timecode, {info.timecode}, is not SMPTE's and is not kept")


def _dpx_headers(source: FilmSource, count: int) -> Iterator[bytes]:
    def header(frame: int) -> bytes:
        return source.read_file(source.frame_file(frame), dpx.HEADER_BYTES) if source.has_frame(frame) else b""

    return in_order(header, range(count), transfers(source.store))


def _coding(container: InputContainer) -> tuple[object, ...]:
    """FFV1 that was coded with other settings would decode to wrong pixels without an error."""
    codec = container.streams.video[0].codec_context
    return codec.name, codec.width, codec.height, codec.pix_fmt, codec.extradata


def _picture_packets(
    segments: Sequence[Segment],
    output: Output,
    clock: PictureClock,
    coding: tuple[object, ...],
    picture: av.VideoStream,
) -> Generator[av.Packet, None, None]:
    reordering = H264_REORDERING if output.kind == "h264" else 0
    for segment in segments:
        with segment.reading(), open_media(segment.store, segment.key) as container:
            if _coding(container) != coding:
                raise segment.fault("it was encoded with other settings than the film's first segment")
            missing = set(segment.frames)
            for place, (frame, packet) in enumerate(_segment_packets(segment, container, clock), segment.frames.start):
                if frame not in missing or not (packet.is_keyframe or place > segment.frames.start):
                    raise segment.fault(f"it does not hold frame {place}")
                segment.check(place, packet)
                missing.remove(frame)
                clock.stamp(packet, frame, place - reordering)
                packet.stream = picture
                yield packet
            if missing:
                raise segment.fault(f"it ends before frame {min(missing)}")


def _segment_packets(
    segment: Segment, container: InputContainer, clock: PictureClock
) -> Iterator[tuple[int, av.Packet]]:
    stream, start = container.streams.video[0], segment.frames.start
    if not segment.published:
        return ((start + (packet.pts or 0), packet) for packet in demux(container, [stream]))
    if start:
        container.seek(int(int(clock.ticks[start]) * clock.time_base / (stream.time_base or 1)), stream=stream)
    numbered = ((clock.frame_at((packet.pts or 0) * packet.time_base), packet) for packet in demux(container, [stream]))
    return islice(dropwhile(lambda item: item[0] < start, numbered), len(segment.frames))
