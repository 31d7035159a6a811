"""DPX headers and packing, after SMPTE 268M. FFmpeg's encoder would drop a scan's header and lacks 10-bit grey."""

import math
import struct
from fractions import Fraction

import numpy as np

from reelwright.media.info import Video
from reelwright.pixels import Planes

HEADER_BYTES = 2048
GENERIC_HEADER_BYTES = 1664
DEPTHS = (8, 10, 12, 16)
# Where the fields lie, in bytes from the start of the file.
DATA_OFFSET, FILE_SIZE, HEADER_SIZES, CREATOR = 4, 16, 24, 160
ORIENTATION, DATA_SIGN, DESCRIPTOR, PACKING = 768, 780, 800, 804
INPUT_DEVICE, ASPECT, FILM_RATE, TIMECODE, TELEVISION_RATE = 1556, 1628, 1724, 1920, 1940
PACKED, SPARE_BITS_LOW, SPARE_BITS_HIGH = 0, 1, 2
_TEXT_FIELDS = ((8, 16), (36, 660), (1432, 1620), (1664, 1712), (1732, 1864))
_DESCRIPTORS = {1: 6, 3: 50, 4: 51}
_BT709, _DPX_BT709 = 1, 6
_ONE = 1 << 16


def frame_rate(data: bytes) -> float:
    rates = [_industry_field(data, "f", offset) for offset in (FILM_RATE, TELEVISION_RATE)]
    return next((rate for rate in rates if rate and math.isfinite(rate) and rate > 1), 0.0)  # Some write 1 for none.


def timecode(data: bytes) -> str | None:
    code = _industry_field(data, "I", TIMECODE)
    if code in (None, 0, 0xFFFFFFFF):
        return None
    digits = f"{int(code) & 0x3F7F7F3F:08x}"
    separator = ";" if int(code) & 0x40 else ":"
    return f"{digits[:2]}:{digits[2:4]}:{digits[4:6]}{separator}{digits[6:]}" if digits.isdigit() else None


def display_matrix(data: bytes) -> tuple[int, ...]:
    """Some scanners store their lines from the right or from the bottom."""
    (orientation,) = struct.unpack_from(f"{_byte_order(data)}H", data, ORIENTATION)
    if orientation not in (1, 2, 3):
        return ()
    return (-_ONE if orientation & 1 else _ONE, 0, 0, 0, -_ONE if orientation & 2 else _ONE, 0, 0, 0, 1 << 30)


def transfer_is_meant(data: bytes) -> bool:
    """FFmpeg calls everything that it writes linear."""
    return not data[CREATOR:].startswith(b"Lavc") and data[CREATOR] != 0


def header_length(data: bytes) -> int:
    return int(struct.unpack_from(f"{_byte_order(data)}I", data, DATA_OFFSET)[0])


def new_header(video: Video) -> bytes:
    """For frames that had none. Fields that are all ones count as undefined."""
    header = bytearray(b"\xff" * HEADER_BYTES)
    for start, stop in _TEXT_FIELDS:
        header[start:stop] = bytes(stop - start)
    struct.pack_into(">4sI8s", header, 0, b"SDPX", HEADER_BYTES, b"V2.0")
    struct.pack_into(">3I", header, HEADER_SIZES, GENERIC_HEADER_BYTES, HEADER_BYTES - GENERIC_HEADER_BYTES, 0)
    struct.pack_into("10s", header, CREATOR, b"Reelwright")
    struct.pack_into(">H", header, ORIENTATION, 0)
    struct.pack_into(">I", header, DATA_SIGN, 0)
    colour = [_DPX_BT709 if code == _BT709 else 0 for code in (video.colour.transfer, video.colour.primaries)]
    struct.pack_into("2B", header, DESCRIPTOR + 1, *colour)
    struct.pack_into(">2I", header, ASPECT, *(video.sample_aspect or Fraction(1)).as_integer_ratio())
    for offset in (FILM_RATE, TELEVISION_RATE):
        struct.pack_into(">f", header, offset, float(video.rate))
    return bytes(header)


def encode(planes: Planes, bits: int, header: bytes) -> bytes:
    """A file with `header`, in which only the fields that describe the stored samples are set anew."""
    order = _byte_order(header)
    height, width = planes[0].shape
    samples = np.stack(planes, axis=-1).reshape(height, -1)
    (packing,) = struct.unpack_from(f"{order}H", header, PACKING)
    packing = PACKED if bits in (8, 16) else packing if packing == SPARE_BITS_HIGH else SPARE_BITS_LOW
    shift = {10: 2, 12: 4}[bits] if packing == SPARE_BITS_LOW else 0
    if bits == 10:
        # These scanners run their lines together, and readers go by their names.
        if header[INPUT_DEVICE:].startswith(b"Scanity") or header[CREATOR:].startswith(b"Lasergraphics Inc."):
            samples = np.pad(samples.reshape(1, -1), ((0, 0), (0, height * (-samples.shape[1] % 3))))
        rows = (_fill_words(samples, grey=len(planes) == 1) << shift).astype(f"{order}u4")
    else:
        rows = samples if bits == 8 else (samples << shift).astype(f"{order}u2")
        rows = _pad_rows(rows, 4 // rows.itemsize)
    written = bytearray(header)
    struct.pack_into(f"{order}I", written, FILE_SIZE, len(header) + rows.nbytes)
    struct.pack_into(f"{order}H2I", written, ORIENTATION + 2, 1, width, height)
    written[DESCRIPTOR], written[DESCRIPTOR + 3] = _DESCRIPTORS[len(planes)], bits
    struct.pack_into(f"{order}2H3I", written, PACKING, packing, 0, len(header), 0, 0)
    return bytes(written) + rows.tobytes()


def _fill_words(samples: np.ndarray, grey: bool) -> np.ndarray:
    """Three 10-bit samples to a word. Grey starts at the low end."""
    triples = _pad_rows(samples, 3).reshape(len(samples), -1, 3)
    high, middle, low = (triples[..., place].astype(np.uint32) for place in ((2, 1, 0) if grey else (0, 1, 2)))
    return high << 20 | middle << 10 | low


def _pad_rows(rows: np.ndarray, multiple: int) -> np.ndarray:
    return np.pad(rows, ((0, 0), (0, spare))) if (spare := -rows.shape[1] % multiple) else rows


def _byte_order(data: bytes) -> str:
    return ">" if data.startswith(b"SDPX") else "<"


def _industry_field(data: bytes, kind: str, offset: int) -> float | None:
    if min(header_length(data), len(data)) < offset + 4:
        return None
    return struct.unpack_from(_byte_order(data) + kind, data, offset)[0]
