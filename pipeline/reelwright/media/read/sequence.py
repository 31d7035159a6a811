"""Films that are stored as one image file a frame."""

import posixpath
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

import av

from reelwright.media import limits
from reelwright.media.formats import dpx, exr
from reelwright.media.info import FilmInfo, FrameIndex
from reelwright.media.planes import why_unreadable
from reelwright.media.read.completeness import declared_size
from reelwright.media.read.decoding import configure, decode_numbered, undecodable
from reelwright.media.read.demuxing import open_media
from reelwright.media.read.describe import describe, frame_notices
from reelwright.media.source import FilmSource

DEFAULT_RATE = Fraction(24)
_CODECS = {
    b"SDPX": "dpx",
    b"XPDS": "dpx",
    b"II*\0": "tiff",
    b"MM\0*": "tiff",
    b"\x89PNG": "png",
    b"\xff\xd8\xff": "mjpeg",
    exr.MAGIC: "exr",
}
_JPEG_SCAN, _JPEG_END = b"\xff\xda", b"\xff\xd9"
# Headers hold rates as floating point. The NTSC rates lie 0.1% from the whole ones.
RATE_TOLERANCE = 2e-4


def exact_rate(rate: Fraction) -> Fraction:
    """24000/1001 for 23.976, and so on."""
    for candidate in (Fraction(round(rate)), Fraction(round(rate * 1001 / 1000) * 1000, 1001)):
        if abs(candidate - rate) <= rate * RATE_TOLERANCE:
            return candidate
    return rate.limit_denominator(1001)


def probe_sequence(source: FilmSource, given_rate: Fraction | None) -> FilmInfo:
    count = len(source.files)
    if count > limits.MAX_FRAMES:
        raise source.fault(limits.TOO_LONG)
    _check_numbers(source)
    _check_sound(source)
    data, decoder, frame = _decode_file(source, 0, 1)
    if not limits.fits(frame.width, frame.height):
        raise source.fault(f"it is {frame.width}×{frame.height}, but {limits.TOO_LARGE}", source.files[0])
    notices = frame_notices(frame)
    stated = dpx.frame_rate(data) if decoder.name == "dpx" else exr.frame_rate(data) if decoder.name == "exr" else 0
    rate = given_rate or (exact_rate(Fraction(stated)) if 1 <= stated <= limits.MAX_RATE else None)
    if rate is None and count > 1:
        notices.append(f"its frames give no rate, so {DEFAULT_RATE} a second is assumed; set another with --frame-rate")
    video = describe(frame, decoder, rate or DEFAULT_RATE, decoder.sample_aspect_ratio)
    timecode = None
    if decoder.name == "dpx":
        timecode = dpx.timecode(data)
        format = replace(video.format, linear=video.format.linear and dpx.transfer_is_meant(data))
        video = replace(video, format=format, display_matrix=dpx.display_matrix(data))
    elif decoder.name == "exr" and (others := exr.other_channels(data)):
        notices.append(f"only the picture and its alpha are kept, not the channels {', '.join(others)}")
    index = FrameIndex.regular(count, video.rate)
    return FilmInfo(video, index, count, float(count / video.rate), decoder.name, 0, timecode, tuple(notices))


def decode_files(source: FilmSource, frames: range, threads: int) -> Iterator[av.VideoFrame]:
    return (_decode_file(source, frame, threads)[2] for frame in frames)


def _decode_file(source: FilmSource, frame: int, threads: int) -> tuple[bytes, av.VideoCodecContext, av.VideoFrame]:
    entry = source.frame_file(frame)
    if entry.size > limits.MAX_FRAME_FILE:
        raise source.fault(f"a frame's file may have at most {limits.MAX_FRAME_FILE:,} bytes", entry)
    data = source.read_file(entry)
    codec = next((codec for magic, codec in _CODECS.items() if data.startswith(magic)), None)
    if codec is None:
        raise source.fault(undecodable(frame, "it is no DPX, TIFF, PNG, JPEG or EXR image"), entry)
    decoder = av.CodecContext.create(codec, "r")
    assert isinstance(decoder, av.VideoCodecContext)
    # Decoders read a little past the end, so the packet has to be FFmpeg's own, with its padding.
    packet = av.Packet(len(data))
    packet.update(data)
    refused: dict[int, str] = {}
    decoded = next(decode_numbered(configure(decoder, threads), [(0, packet)], refused), None)
    if decoded is None or decoded.is_corrupt or _is_cut_short(codec, data):
        cause = f"it is damaged, cut short, of an unknown kind or above {limits.MAX_PIXELS:,} pixels"
        raise source.fault(undecodable(frame, cause), entry)
    if unreadable := why_unreadable(decoded.format):
        raise source.fault(unreadable, entry)
    return data, decoder, decoded


def _is_cut_short(codec: str, data: bytes) -> bool:
    if codec == "mjpeg":
        return data.find(_JPEG_END, data.find(_JPEG_SCAN, _jpeg_picture_start(data))) < 0
    return codec == "exr" and exr.is_cut_short(data)


def _jpeg_picture_start(data: bytes) -> int:
    """Past the application segments, which may hold a whole thumbnail."""
    position = 2
    while b"\xff\xe0" <= data[position : position + 2] <= b"\xff\xef":
        position += 2 + int.from_bytes(data[position + 2 : position + 4])
    return position


def _check_numbers(source: FilmSource) -> None:
    for (number, entry), (following, later) in pairwise(zip(source.numbers, source.files, strict=True)):
        if following == number + 1:
            continue
        before, after = posixpath.basename(entry.key), posixpath.basename(later.key)
        if following == number:
            raise source.fault(f"{before} and {after} are both frame {number}; remove one")
        head, _, tail = before.rpartition(str(number))
        grown = len(str(number + 1)) > len(str(number))
        name = f"{head.removesuffix('0') if grown else head}{number + 1}{tail}"
        more = f", and {following - number - 2} more before {after}" if following > number + 2 else ""
        raise source.fault(f"frame {number + 1} ({name}) is missing{more}; copy it in, or renumber the frames")


def _check_sound(source: FilmSource) -> None:
    for entry in source.sound:
        with source.store.open(entry.key, entry.version) as file:
            if declared_size(file, entry.size) > entry.size:
                raise source.fault("the sound is cut short; copy it again", entry)
        with open_media(source.store, entry.key, entry.version) as container:
            if not container.streams.audio:
                raise source.fault("it holds no sound; move it out of the frames' folder", entry)
