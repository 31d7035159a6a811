"""The attributes in an OpenEXR header, which FFmpeg's encoder would drop."""

import struct

import numpy as np

MAGIC = b"\x76\x2f\x31\x01"
TILED, LONG_NAMES, MULTIPART = 0x02, 0x04, 0x10
# These describe how the pixels are stored, which is the encoder's to say.
_STORAGE = frozenset(
    {b"channels", b"compression", b"dataWindow", b"displayWindow", b"lineOrder", b"tiles", b"type", b"chunkCount"}
    | {b"name", b"version", b"preview", b"multiView", b"dwaCompressionLevel"}
)

Attributes = dict[bytes, tuple[bytes, bytes]]
"""Type and value by name."""


def read_attributes(data: bytes) -> tuple[Attributes, int]:
    """The attributes, and where the header ends."""
    attributes, position = {}, 8
    while data[position]:
        name_end = data.index(0, position)
        type_end = data.index(0, name_end + 1)
        (size,) = struct.unpack_from("<I", data, type_end + 1)
        start = type_end + 5
        attributes[data[position:name_end]] = data[name_end + 1 : type_end], data[start : start + size]
        position = start + size
    return attributes, position + 1


def is_cut_short(data: bytes) -> bool:
    """FFmpeg's decoder leaves missing lines black and reports nothing."""
    try:
        _, position = read_attributes(data)
        if data[5] & MULTIPART:
            return False
        first, last = len(data), 0
        while position < first:
            (offset,) = struct.unpack_from("<Q", data, position)
            first, last, position = min(first, offset), max(last, offset), position + 8
        # A block starts with its line, or a tile's four coordinates, and its size.
        size_at = last + (16 if data[5] & TILED else 4)
        return size_at + 4 + struct.unpack_from("<I", data, size_at)[0] > len(data)
    except (IndexError, ValueError, OverflowError, struct.error):
        return True


def frame_rate(data: bytes) -> float:
    kind, value = read_attributes(data)[0].get(b"framesPerSecond", (b"", b""))
    frames, seconds = struct.unpack("<iI", value) if kind == b"rational" and len(value) == 8 else (0, 0)
    return frames / seconds if seconds else 0.0


def other_channels(data: bytes) -> list[str]:
    channels, names = read_attributes(data)[0][b"channels"][1], []
    while channels[:1].strip(b"\0"):
        name, _, rest = channels.partition(b"\0")
        names.append(name.decode(errors="replace"))
        channels = rest[16:]
    return [name for name in names if name.upper() not in ("R", "G", "B", "A", "Y")]


def with_attributes_of(source: bytes, encoded: bytes) -> bytes:
    """`encoded` with the chromaticities, keycode, timecode and whatever else `source` says of its picture."""
    attributes, end = read_attributes(encoded)
    attributes |= {name: value for name, value in read_attributes(source)[0].items() if name not in _STORAGE}
    header = bytearray(encoded[:8])
    header[5] |= source[5] & LONG_NAMES
    for name, (kind, value) in attributes.items():
        header += b"%b\0%b\0%b%b" % (name, kind, struct.pack("<I", len(value)), value)
    header.append(0)
    # The table of the blocks' offsets follows the header, and the first block follows the table.
    (first_block,) = struct.unpack_from("<q", encoded, end)
    offsets = np.frombuffer(encoded[end:first_block], "<i8") + (len(header) - end)
    return bytes(header) + offsets.tobytes() + encoded[first_block:]
