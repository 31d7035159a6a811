"""Finds out what a film is and where each of its frames lies."""

from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from itertools import islice

import av
import numpy as np
from av.container import InputContainer

from reelwright.errors import UsageError
from reelwright.media import limits
from reelwright.media.formats import matroska, mxf, quicktime, scan_headers
from reelwright.media.info import FilmInfo, Video
from reelwright.media.planes import why_unreadable
from reelwright.media.rates import DEFAULT_RATE, exact_rate, usual_rate
from reelwright.media.read.completeness import MATROSKA_MAGIC, declared_size
from reelwright.media.read.decoding import configure, decode_numbered, is_unsupported, undecodable
from reelwright.media.read.demuxing import demux, open_video, picture_streams
from reelwright.media.read.describe import describe, frame_notices
from reelwright.media.read.indexing import index_stream
from reelwright.media.read.sequence import probe_sequence
from reelwright.media.read.sound import with_sound_files
from reelwright.media.source import FilmSource

# Packets. If none of so many gives a picture, the rest will not.
FIRST_PICTURE_WITHIN = 2000


def probe(
    source: FilmSource, frame_rate: Fraction | float | str | None = None, threads: int = 1, conceal: bool = False
) -> FilmInfo:
    """`frame_rate` is for sequences, and for videos whose own rate is too high to keep. Others keep their clock.

    With `conceal`, a frame that is damaged or missing is read as its neighbour.
    """
    rate = None if frame_rate is None else parse_rate(frame_rate)
    needed = source.sound if conceal and source.is_sequence else source.entries
    if empty := next((entry for entry in needed if not entry.size), None):
        raise source.fault("the file is empty; copy it again", empty)
    info = probe_sequence(source, rate, conceal) if source.is_sequence else _probe_video(source, rate, threads, conceal)
    return with_sound_files(source, replace(info, conceals=conceal))


def parse_rate(value: Fraction | float | str) -> Fraction:
    try:
        rate = Fraction(value)
    except (ValueError, ZeroDivisionError, OverflowError):
        rate = Fraction(0)
    if not Fraction(1, 1000) <= rate <= limits.MAX_RATE:
        raise UsageError(f"the frame rate {value} is not above 0 and at most {limits.MAX_RATE}; try 24 or 24000/1001")
    return exact_rate(rate)


def _probe_video(source: FilmSource, given_rate: Fraction | None, threads: int, conceal: bool) -> FilmInfo:
    entry = source.files[0]
    _check_parts(source)
    with source.store.open(entry.key, entry.version) as file:
        declared = declared_size(file, entry.size)
    if declared > entry.size:
        raise source.fault(_cut_short(source, declared))

    with open_video(source) as container:
        stream = _main_stream(source, container)
        decoder, refused = configure(stream.codec_context, threads), dict[int, str]()
        frame = None
        with suppress(av.FFmpegError):
            packets = islice(enumerate(demux(container, [stream])), FIRST_PICTURE_WITHIN)
            frame = next(decode_numbered(decoder, packets, refused), None)
        if frame is None and is_unsupported(refused):
            raise source.fault(
                f"its kind of {stream.name} is not supported; convert it to FFV1 with its own tools first"
            )
        if frame is None and not refused and stream.frames and "mov" in container.format.name:
            raise source.fault("its pictures lie in other files, which is not supported; export it self-contained")
        if frame is None:
            raise source.fault(undecodable(0, "no frame can: it is damaged, or encrypted", concealable=False))
        if cause := why_unreadable(frame.format):
            raise source.fault(cause)
        rate = stream.guessed_rate or stream.average_rate or DEFAULT_RATE
        aspect = stream.sample_aspect_ratio or decoder.sample_aspect_ratio
        video = describe(frame, decoder, Fraction(rate), aspect)
        video = _with_crop(source, stream.index, video)
        timecode, tags = _timecode(container, stream, frame), scan_headers.carried_tags(container)
        notices, codec, number = frame_notices(frame), stream.codec.canonical_name, stream.index
        if any(name.lower() == "alpha_mode" for name in stream.metadata) and not video.format.alpha:
            notices.append("the alpha layer that WebM stores beside the picture is not kept")
        notices += _absent_atoms(source, container)

    timing = index_stream(source, number, video.rate, video.field_order != "progressive", threads, conceal)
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
        video = replace(video, rate=usual_rate(video.rate, index))
    duration = float((int(index.timestamps[-1] - index.timestamps[0]) + index.last_duration) * index.time_base)
    return FilmInfo(video, index, count, duration, codec, number, timecode, tuple(notices), tags, timing.sound)


def _check_parts(source: FilmSource) -> None:
    """A DVD title's parts count from 1, in the last letter of their names."""
    for number, entry in enumerate(source.files, 1) if len(source.files) > 1 else ():
        if entry.key[-5] != str(number):
            missing = source.locate(f"{entry.key[:-5]}{number}{entry.key[-4:]}")
            raise source.fault(f"{missing} is missing from its title; copy the disc again")


def _main_stream(source: FilmSource, container: InputContainer) -> av.VideoStream:
    if not (streams := picture_streams(container)):
        held = "only sound" if container.streams.audio else "no picture"
        raise source.fault(f"it holds {held}, so there is nothing to restore")
    if not (streams := [stream for stream in streams if stream.codec_context is not None]):
        raise source.fault("its picture is in a codec that is not supported; convert it to FFV1 first")
    stream = max(streams, key=lambda stream: stream.width * stream.height)
    if not limits.fits(stream.width, stream.height):
        raise source.fault(f"it is {stream.width}×{stream.height}, but {limits.TOO_LARGE}")
    if stream.frames > limits.MAX_FRAMES and container.format.name != "avi":  # AVI may hold a placeholder there.
        raise source.fault(limits.TOO_LONG)
    return stream


def _with_crop(source: FilmSource, track: int, video: Video) -> Video:
    entry = source.files[0]
    with source.store.open(entry.key, entry.version) as file:
        crop, aspect = mxf.display_rectangle(head := file.read(1 << 17), video.width, video.height)
        if head.startswith(MATROSKA_MAGIC):
            crop = matroska.crop(head, track)
        elif not crop:
            crop = quicktime.clean_aperture(file, entry.size, video.width, video.height)
    inside = any(crop) and min(crop) >= 0 and sum(crop[::2]) < video.height and sum(crop[1::2]) < video.width
    return replace(video, crop=crop, sample_aspect=aspect or video.sample_aspect) if inside else video


def _timecode(container: InputContainer, stream: av.VideoStream, frame: av.VideoFrame) -> str | None:
    tags = [container.metadata, stream.metadata, *(other.metadata for other in container.streams)]
    stated = next((value for held in tags for name, value in held.items() if name.lower() == "timecode"), None)
    # MPEG-2 always has one among its pictures, which is zero unless it is meant.
    coded = frame.metadata.get("timecode", "")
    return stated or (coded if coded.strip("0:;") else None)


def _absent_atoms(source: FilmSource, container: InputContainer) -> list[str]:
    if container.format.name != "mxf" or not mxf.is_atom(source.read_file(source.files[0], mxf.HEAD_BYTES)):
        return []
    listed = sum(stream.metadata.get("data_type") == "audio" for stream in container.streams)
    if len(source.sound) >= max(listed, 1):
        return []
    found = f"only {len(source.sound)} of its {listed} were" if source.sound else "none was"
    return [f"it is MXF OP-Atom, whose sound lies in other files, and {found} found; restore the folder that holds all"]


def _cut_short(source: FilmSource, declared: int) -> str:
    entry, frames = source.files[0], 0
    with open_video(source) as container, suppress(av.FFmpegError):  # Where reading fails is what is looked for.
        for packet in demux(container, picture_streams(container)[:1]):
            frames += not packet.is_corrupt
    return f"it is cut short at frame {frames}, with {entry.size:,} of {declared:,} bytes; copy it again"
