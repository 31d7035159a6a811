"""DPX headers and packing, after SMPTE 268M. FFmpeg's encoder would drop a scan's header and lacks 10-bit grey."""

import math
import struct
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from typing import Any

import cv2
import numpy as np

from reelwright.media import orientation
from reelwright.media.formats.still import DamagedImageError, Still, check_size, unsupported
from reelwright.media.info import Video
from reelwright.pixels import PixelFormat, Planes

MAGICS = (b"SDPX", b"XPDS")
HEADER_BYTES = 2048
GENERIC_HEADER_BYTES = 1664
DEPTHS = (8, 10, 12, 16)
# Where the fields lie, in bytes from the start of the file.
DATA_OFFSET, FILE_SIZE, HEADER_SIZES, USER_SIZE, CREATOR = 4, 16, 24, 32, 160
ORIENTATION, ELEMENTS, WIDTH, DATA_SIGN, REFERENCES, DESCRIPTOR, PACKING = 768, 770, 772, 780, 784, 800, 804
LINE_PADDING, INPUT_DEVICE, ASPECT, KEYCODE, FILM_RATE, TIMECODE, TELEVISION_RATE = (
    812,
    1556,
    1628,
    1664,
    1724,
    1920,
    1940,
)
PACKED, SPARE_BITS_LOW, SPARE_BITS_HIGH = 0, 1, 2
UNDEFINED = 0xFFFFFFFF
# Rows. So many are packed at a time, which keeps the steps in between in the processor's cache.
BAND = 32
_TEXT_FIELDS = ((8, 16), (36, 660), (1432, 1620), (1664, 1712), (1732, 1864))
_DESCRIPTORS = {1: 6, 3: 50, 4: 51}
_CHANNELS = {1: 1, 2: 1, 3: 1, 4: 1, 6: 1, 50: 3, 51: 4, 52: 4, 100: 2, 101: 3, 102: 3, 103: 4}
_EXIF_CODES = (1, 2, 4, 3, 5, 6, 8, 7)
_CHARACTERISTICS = {
    1: "printing density",
    2: "linear",
    3: "logarithmic",
    4: "unspecified video",
    5: "SMPTE 274M",
    6: "ITU-R 709",
    7: "ITU-R 601 625 lines",
    8: "ITU-R 601 525 lines",
    9: "NTSC",
    10: "PAL",
    13: "ADX",
}
_BT709, _DPX_LINEAR, _DPX_BT709 = 1, 2, 6


def read(data: bytes, decode: Callable[[bytes], Still], film: Video | None = None) -> Still:
    """`decode` unpacks the samples, once they lie as FFmpeg expects. Later frames of a usual `film` need less."""
    if not is_header(data):
        raise DamagedImageError("its header is damaged or cut short")
    check_size(*_fields(data, "2I", WIDTH))
    descriptor, bits, (_, encoding) = data[DESCRIPTOR], data[DESCRIPTOR + 3], _fields(data, "2H", PACKING)
    several = 1 < _fields(data, "H", ELEMENTS)[0] <= 8
    if several and _CHANNELS.get(descriptor) == 1:
        raise unsupported("its channels as separate image elements")
    if encoding == 1 or _fields(data, "I", DATA_SIGN)[0] == 1:
        raise unsupported("run-length coded or signed samples")
    if descriptor not in _CHANNELS or bits not in (*DEPTHS, 32):
        raise unsupported(f"DPX samples of descriptor {descriptor} at {bits} bits")
    plain = _with_plain_lines(data)
    still = (film and _read_usual(plain, film)) or decode(plain)
    format = replace(still.video.format, linear=still.video.format.linear and not _is_by_ffmpeg(data))
    video = replace(still.video, format=format, display_matrix=display_matrix(data))
    rates = [_industry_field(data, "f", offset) for offset in (FILM_RATE, TELEVISION_RATE)]
    rate = next((rate for rate in rates if rate and math.isfinite(rate) and rate > 1), 0.0)  # Some write 1 for none.
    timecode = _industry_field(data, "I", TIMECODE)
    notices = ("only the first image element of each DPX file is kept",) if several else ()
    return Still(
        still.planes, video, "dpx", notices, rate, None if timecode in (0, UNDEFINED) else timecode, tags(data)
    )


def is_header(data: bytes) -> bool:
    return data.startswith(MAGICS) and len(data) >= GENERIC_HEADER_BYTES <= header_length(data)


def header_length(data: bytes) -> int:
    return int(_fields(data, "I", DATA_OFFSET)[0])


def display_matrix(data: bytes) -> orientation.Matrix:
    """Some scanners store their lines from the right or from the bottom."""
    (code,) = _fields(data, "H", ORIENTATION)
    return orientation.matrix_of(_EXIF_CODES[code]) if code < len(_EXIF_CODES) else ()


def tags(data: bytes) -> dict[str, str]:
    """What the header says of the scan, in words. There are none for a header that says nothing."""
    low, low_quantity, high, high_quantity = _fields(data, "IfIf", REFERENCES)
    transfer, colorimetric = data[DESCRIPTOR + 1 : DESCRIPTOR + 3]
    bare = header_length(data) < HEADER_BYTES and not high and not _fields(data, "H", ORIENTATION)[0]
    if bare and transfer == colorimetric == _DPX_LINEAR and _is_by_ffmpeg(data):
        return {}
    found = {
        name: f"{code} ({_CHARACTERISTICS.get(code, 'user-defined')})"
        for name, code in (("DPX_TRANSFER", transfer), ("DPX_COLORIMETRIC", colorimetric))
    }
    for name, code, quantity in (("LOW", low, low_quantity), ("HIGH", high, high_quantity)) if high else ():
        if code != UNDEFINED:
            found[f"DPX_REFERENCE_{name}_CODE"] = str(code)
        if math.isfinite(quantity):
            found[f"DPX_REFERENCE_{name}_QUANTITY"] = f"{quantity:g}"
    if header_length(data) >= HEADER_BYTES <= len(data):
        parts = (part.strip(b"\0\xff ").decode("ascii", "ignore") for part in _fields(data, "2s2s2s6s4s", KEYCODE))
        maker, stock, offset, prefix, count = parts
        if (prefix + count).isalnum():
            found["DPX_KEYCODE"] = f"{maker} {stock} {prefix} {count}+{offset}".replace("\0", "")
    if 0 < _fields(data, "I", USER_SIZE)[0] <= header_length(data) - HEADER_BYTES:
        found["DPX_USER_DATA_BYTES"] = str(_fields(data, "I", USER_SIZE)[0])
    return found


def new_header(video: Video) -> bytes:
    """For frames that had none. Fields that are all ones count as undefined."""
    header = bytearray(b"\xff" * HEADER_BYTES)
    for start, stop in _TEXT_FIELDS:
        header[start:stop] = bytes(stop - start)
    struct.pack_into(">4sI8s", header, 0, b"SDPX", HEADER_BYTES, b"V2.0")
    struct.pack_into(">3I", header, HEADER_SIZES, GENERIC_HEADER_BYTES, HEADER_BYTES - GENERIC_HEADER_BYTES, 0)
    struct.pack_into("10s", header, CREATOR, b"Reelwright")
    struct.pack_into(">H", header, ORIENTATION, _EXIF_CODES.index(orientation.code_of(video.display_matrix)))
    struct.pack_into(">I", header, DATA_SIGN, 0)
    transfer = _DPX_LINEAR if video.format.linear else _DPX_BT709 if video.colour.transfer == _BT709 else 0
    struct.pack_into("2B", header, DESCRIPTOR + 1, transfer, _DPX_BT709 if video.colour.primaries == _BT709 else 0)
    struct.pack_into(">2I", header, ASPECT, *(video.sample_aspect or Fraction(1)).as_integer_ratio())
    for offset in (FILM_RATE, TELEVISION_RATE):
        struct.pack_into(">f", header, offset, float(video.rate))
    return bytes(header)


def with_timecode(data: bytes, word: int | None) -> bytes:
    """A header or a whole file."""
    if word is None or header_length(data) < HEADER_BYTES:
        return data
    return data[:TIMECODE] + struct.pack(f"{_byte_order(data)}I", word) + data[TIMECODE + 4 :]


def encode(planes: Planes, bits: int, header: bytes) -> bytearray:
    """A file with `header`, in which only the fields that describe the stored samples are set anew."""
    order = _byte_order(header)
    height, width = planes[0].shape
    (packing,) = _fields(header, "H", PACKING)
    packing = PACKED if bits in (8, 16) else packing if packing == SPARE_BITS_HIGH else SPARE_BITS_LOW
    shift = {10: 2, 12: 4}[bits] if packing == SPARE_BITS_LOW else 0
    written = bytearray(len(header) + height * _line_bytes(width * len(planes), bits))
    written[: len(header)] = header
    lines = np.frombuffer(written, order + {8: "u1", 10: "u4"}.get(bits, "u2"), offset=len(header)).reshape(height, -1)
    if bits == 10 and len(planes) != 3 and _ffmpeg_runs_lines_together(header):
        words = _words(cv2.merge(planes).reshape(1, -1), len(planes) == 1, shift)
        lines.reshape(1, -1)[:, : words.size] = words
    else:
        for top in range(0, height, BAND):
            band = [plane[top : top + BAND] for plane in planes]
            if bits == 10 and len(planes) == 3:
                packed = _word(band[0], band[1], band[2], shift)
            else:
                samples = cv2.merge(band).reshape(len(band[0]), -1)
                packed = _words(samples, len(planes) == 1, shift) if bits == 10 else samples << shift
            lines[top : top + BAND, : packed.shape[1]] = packed
    if header_length(header) > len(header):  # A master keeps no user data.
        struct.pack_into(f"{order}I", written, USER_SIZE, 0)
    struct.pack_into(f"{order}I", written, DATA_OFFSET, len(header))
    struct.pack_into(f"{order}I", written, FILE_SIZE, len(written))
    struct.pack_into(f"{order}H2I", written, ELEMENTS, 1, width, height)
    written[DESCRIPTOR], written[DESCRIPTOR + 3] = _DESCRIPTORS[len(planes)], bits
    struct.pack_into(f"{order}2H3I", written, PACKING, packing, 0, len(header), 0, 0)
    return written


def _read_usual(data: bytes, film: Video) -> Still | None:
    """10-bit RGB, straight from the file's bytes into planes. Through FFmpeg it would be copied twice more."""
    (width, height), start = _fields(data, "2I", WIDTH), header_length(data)
    layout = data[DESCRIPTOR], data[DESCRIPTOR + 3], *_fields(data, "H", PACKING)
    if layout != (_DESCRIPTORS[3], 10, SPARE_BITS_LOW) or len(data) < start + 4 * width * height:
        return None
    words = np.frombuffer(data, f"{_byte_order(data)}u4", width * height, start).reshape(height, width)
    planes = tuple(np.empty((height, width), np.uint16) for _ in range(3))
    for top in range(0, height, BAND):
        band = words[top : top + BAND].astype(np.uint32)
        for plane, shift in zip(planes, (22, 12, 2), strict=True):
            plane[top : top + BAND] = band >> shift
            plane[top : top + BAND] &= 1023
    across, down = _fields(data, "2I", ASPECT)
    aspect = Fraction(across, down) if 0 < across < UNDEFINED and 0 < down < UNDEFINED else None
    return Still(planes, Video(width, height, PixelFormat("rgb", 10), sample_aspect=aspect), "dpx")


def _words(samples: np.ndarray, grey: bool, shift: int) -> np.ndarray:
    """Three 10-bit samples to a word. Grey starts at the low end."""
    triples = np.pad(samples, ((0, 0), (0, -samples.shape[1] % 3))).reshape(len(samples), -1, 3)
    return _word(triples[..., 2 * grey], triples[..., 1], triples[..., 2 - 2 * grey], shift)


def _word(high: np.ndarray, middle: np.ndarray, low: np.ndarray, shift: int) -> np.ndarray:
    word = high.astype(np.uint32)
    for sample in (middle, low):
        word <<= 10
        word |= sample
    word <<= shift
    return word


def _line_bytes(samples: int, bits: int) -> int:
    return 4 * -(-samples // (3 if bits == 10 else 1 if bits == 32 else 4 if bits == 8 else 2))


def _with_plain_lines(data: bytes) -> bytes:
    """FFmpeg knows nothing of stated padding, and goes by two scanners' names for lines that run on in mid-word."""
    (width, height), start, bits = _fields(data, "2I", WIDTH), header_length(data), data[DESCRIPTOR + 3]
    samples, (padding,) = width * _CHANNELS[data[DESCRIPTOR]], _fields(data, "I", LINE_PADDING)
    line = _line_bytes(samples, bits)
    if bits in (10, 12) and _fields(data, "H", PACKING)[0] == PACKED:
        return data
    if padding and start + height * (line + padding) - padding <= len(data) and height > 1 and padding % 4 == 0:
        starts = range(start, start + height * (line + padding), line + padding)
        data = data[:start] + b"".join(data[at : at + line] for at in starts)
    if bits != 10 or samples % 3 == 0 or len(data) < start + _line_bytes(samples * height, bits):
        return data
    name = b"Lasergraphics Inc." if _lines_run_on(data, samples, height) else b"padded"
    header = bytearray(data[:start])
    header[CREATOR : CREATOR + len(name)], header[INPUT_DEVICE] = name, 0
    return bytes(header) + data[start:].ljust(height * line, b"\0")


def _lines_run_on(data: bytes, samples: int, height: int) -> bool:
    """The header does not say. The file's length may, or else whether picture lies where padding would."""
    start, line = header_length(data), _line_bytes(samples, 10)
    unpadded_end, padded_end = start + _line_bytes(samples * height, 10), start + line * height
    if len(data) < padded_end:
        return True
    last_words = np.frombuffer(data, f"{_byte_order(data)}u4", line // 4 * height, start).reshape(height, -1)[:, -1]
    last_words = last_words >> (2 if _fields(data, "H", PACKING)[0] == SPARE_BITS_LOW else 0)
    spare = last_words >> (20 if _CHANNELS[data[DESCRIPTOR]] == 1 else 0) & 1023
    filler_at_end, filler_in_lines = len(set(data[unpadded_end:padded_end])) < 2, not spare.any()
    if filler_at_end != filler_in_lines and (len(data) > padded_end or filler_in_lines):
        return filler_at_end
    return _ffmpeg_runs_lines_together(data) or (len(data) > padded_end and data.startswith(b"DIAMANT", CREATOR))


def _ffmpeg_runs_lines_together(header: bytes) -> bool:
    return header.startswith(b"Scanity", INPUT_DEVICE) or header.startswith(b"Lasergraphics Inc.", CREATOR)


def _is_by_ffmpeg(data: bytes) -> bool:
    """It calls everything that it writes linear."""
    return data.startswith((b"Lavc", b"\0"), CREATOR)


def _byte_order(data: bytes) -> str:
    return ">" if data.startswith(b"SDPX") else "<"


def _fields(data: bytes, layout: str, offset: int) -> tuple[Any, ...]:
    return struct.unpack_from(_byte_order(data) + layout, data, offset)


def _industry_field(data: bytes, kind: str, offset: int) -> Any:
    return None if min(header_length(data), len(data)) < offset + 4 else _fields(data, kind, offset)[0]
