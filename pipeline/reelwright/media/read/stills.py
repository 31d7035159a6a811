"""Reads one image file, with whichever library knows its format."""

import struct
from functools import partial

import av

from reelwright.media.formats import dpx, exr, tiff
from reelwright.media.formats.still import DamagedImageError, Still, UnsupportedImageError, check_size, unsupported
from reelwright.media.info import Video
from reelwright.media.planes import to_planes, why_unreadable
from reelwright.media.rates import DEFAULT_RATE
from reelwright.media.read.decoding import configure, decode_numbered, is_unsupported
from reelwright.media.read.describe import describe, frame_notices

_PNG, _JPEG = b"\x89PNG", b"\xff\xd8\xff"
_JPEG_SCAN, _JPEG_END = b"\xff\xda", b"\xff\xd9"
_JPEG_FRAMES = {*range(0xC0, 0xD0)} - {0xC4, 0xC8, 0xCC}
_HUFFMAN_FRAMES = range(0xC0, 0xC4)


def read_still(data: bytes, film: Video | None = None) -> Still:
    """Raises `DamagedImageError` or `UnsupportedImageError`."""
    if data.startswith(dpx.MAGICS):
        return dpx.read(data, partial(_decode, "dpx"), film)
    if data.startswith(tiff.MAGICS):
        return tiff.read(data, partial(_decode, "tiff", data))
    if data.startswith(exr.MAGIC):
        return exr.read(data, film)
    if data.startswith(_PNG):
        if data[12:16] == b"IHDR":
            check_size(int.from_bytes(data[16:20]), int.from_bytes(data[20:24]))
        return _decode("png", data)
    if data.startswith(_JPEG):
        _check_jpeg(data)
        return _decode("mjpeg", data)
    raise DamagedImageError("it is no DPX, TIFF, PNG, JPEG or EXR image" if data else "the file is empty")


def _decode(codec: str, data: bytes) -> Still:
    decoder = av.CodecContext.create(codec, "r")
    assert isinstance(decoder, av.VideoCodecContext)
    # Decoders read a little past the end, so the packet has to be FFmpeg's own, with its padding.
    packet = av.Packet(len(data))
    packet.update(data)
    refused: dict[int, str] = {}
    frame = next(decode_numbered(configure(decoder, 1), [(0, packet)], refused), None)
    if frame is None and is_unsupported(refused):
        raise unsupported("a layout of samples that FFmpeg does not know")
    if frame is None or frame.is_corrupt:
        raise DamagedImageError("it is damaged or cut short")
    if cause := why_unreadable(frame.format):
        raise UnsupportedImageError(cause)
    video = describe(frame, decoder, DEFAULT_RATE, decoder.sample_aspect_ratio)
    return Still(to_planes(frame, video.format), video, codec, tuple(frame_notices(frame)))


def _check_jpeg(data: bytes) -> None:
    """Segment by segment, because the first ones may hold a whole thumbnail."""
    position = 2
    while position + 10 <= len(data) and data[position] == 0xFF and not data.startswith(_JPEG_SCAN, position):
        kind, length, _, height, width, channels = struct.unpack_from(">xBHBHHB", data, position)
        if kind in _JPEG_FRAMES:
            check_size(width, height)
            if kind not in _HUFFMAN_FRAMES or channels == 4:
                raise unsupported("CMYK colours" if channels == 4 else "arithmetic or hierarchical JPEG coding")
        position += 1 if kind == 0xFF else 2 + length
    if data.find(_JPEG_END, data.find(_JPEG_SCAN, position)) < 0:
        raise DamagedImageError("it is cut short")
