"""Finds out what a film is and where each of its frames lies."""

from dataclasses import replace
from fractions import Fraction

import av
import numpy as np

from reelwright.errors import UsageError
from reelwright.media import limits
from reelwright.media.info import FilmInfo, FrameIndex
from reelwright.media.planes import why_unreadable
from reelwright.media.read.completeness import declared_size
from reelwright.media.read.decoding import configure, decode_numbered, undecodable
from reelwright.media.read.demuxing import demux, open_media, picture_streams
from reelwright.media.read.describe import describe, frame_notices
from reelwright.media.read.indexing import index_stream
from reelwright.media.read.sequence import DEFAULT_RATE, exact_rate, probe_sequence
from reelwright.media.source import FilmSource


def probe(source: FilmSource, frame_rate: Fraction | float | str | None = None, threads: int = 1) -> FilmInfo:
    """`frame_rate` is for sequences, and for videos whose own rate is too high to keep. Others keep their clock."""
    rate = None if frame_rate is None else parse_rate(frame_rate)
    if empty := next((entry for entry in source.entries if not entry.size), None):
        raise source.fault("the file is empty; copy it again", empty)
    return probe_sequence(source, rate) if source.is_sequence else _probe_video(source, rate, threads)


def parse_rate(value: Fraction | float | str) -> Fraction:
    try:
        rate = Fraction(value)
    except (ValueError, ZeroDivisionError, OverflowError):
        rate = Fraction(0)
    if not Fraction(1, 1000) <= rate <= limits.MAX_RATE:
        raise UsageError(f"the frame rate {value} is not above 0 and at most {limits.MAX_RATE}; try 24 or 24000/1001")
    return exact_rate(rate)


def _probe_video(source: FilmSource, given_rate: Fraction | None, threads: int) -> FilmInfo:
    entry = source.files[0]
    with source.store.open(entry.key, entry.version) as file:
        declared = declared_size(file, entry.size)
    if declared > entry.size:
        raise source.fault(_cut_short(source, declared))

    with open_media(source.store, entry.key, entry.version) as container:
        stream = _main_stream(source, container)
        decoder = configure(stream.codec_context, threads)
        try:
            frame = next(decode_numbered(decoder, enumerate(demux(container, [stream])), {}), None)
        except av.FFmpegError:
            frame = None
        if frame is None:
            raise source.fault(undecodable(0))
        if cause := why_unreadable(frame.format):
            raise source.fault(cause)
        rate = stream.guessed_rate or stream.average_rate or DEFAULT_RATE
        aspect = stream.sample_aspect_ratio or decoder.sample_aspect_ratio
        video = describe(frame, decoder, Fraction(rate), aspect)
        tags = [container.metadata, stream.metadata, *(other.metadata for other in container.streams)]
        timecode = next((value for held in tags for name, value in held.items() if name.lower() == "timecode"), None)
        notices, codec, number = frame_notices(frame), stream.codec.canonical_name, stream.index
        if any(name.lower() == "alpha_mode" for name in stream.metadata) and not video.format.alpha:
            notices.append("the alpha layer that WebM stores beside the picture is not kept")

    timing = index_stream(source, number, video.rate, video.field_order != "progressive", threads)
    index, count = timing.index, len(timing.index.timestamps)
    notices += timing.notices
    if (np.diff(np.floor(index.timestamps * float(index.time_base * 1000) + 0.5)) <= 0).any():
        if given_rate is None:
            raise source.fault(
                "its frames are less than a millisecond apart, which a master cannot record; "
                "give a playing speed such as --frame-rate 25"
            )
        index = replace(index, time_base=1 / given_rate, timestamps=np.arange(count), last_duration=1)
        video = replace(video, rate=given_rate)
        notices.append(f"it plays at {given_rate} frames per second instead of {rate}; any sound keeps its own speed")
    else:
        video = replace(video, rate=_usual_rate(video.rate, index))
    duration = float((int(index.timestamps[-1] - index.timestamps[0]) + index.last_duration) * index.time_base)
    return FilmInfo(video, index, count, duration, codec, number, timecode, tuple(notices))


def _main_stream(source: FilmSource, container: av.container.InputContainer) -> av.VideoStream:
    if not (streams := picture_streams(container)):
        held = "only sound" if container.streams.audio else "no picture"
        raise source.fault(f"it holds {held}, so there is nothing to restore")
    if not (streams := [stream for stream in streams if stream.codec_context is not None]):
        raise source.fault("its picture is in a codec that FFmpeg cannot decode; convert it to FFV1 first")
    stream = max(streams, key=lambda stream: stream.width * stream.height)
    if not limits.fits(stream.width, stream.height):
        raise source.fault(f"it is {stream.width}×{stream.height}, but {limits.TOO_LARGE}")
    if stream.frames > limits.MAX_FRAMES and container.format.name != "avi":  # AVI may hold a placeholder there.
        raise source.fault(limits.TOO_LONG)
    return stream


def _cut_short(source: FilmSource, declared: int) -> str:
    entry, frames = source.files[0], 0
    with open_media(source.store, entry.key, entry.version) as container:
        try:
            for packet in demux(container, picture_streams(container)[:1]):
                frames += not packet.is_corrupt
        except av.FFmpegError:
            pass  # The place where reading fails is what is being looked for.
    return f"it is cut short at frame {frames}, with {entry.size:,} of {declared:,} bytes; copy it again"


def _usual_rate(stated: Fraction, index: FrameIndex) -> Fraction:
    """Headers may give the field rate or the clock's own, so the timestamps have the last word."""
    steps = np.diff(index.timestamps)
    if not len(steps):
        return stated if stated <= limits.MAX_RATE else DEFAULT_RATE
    usual, ticks = float(np.median(steps)), float(1 / stated / index.time_base)
    if abs(usual - ticks) <= max(0.02 * ticks, 1 if ticks >= 2 or ticks % 1 else 0):
        return stated
    # The mean of the steps near the usual one sees through rounding and through the alternation of pulldown.
    near = steps[(steps > usual / 2) & (steps < usual * 1.75)]
    return exact_rate(1 / (Fraction(float(near.mean()) if len(near) else usual) * index.time_base))
