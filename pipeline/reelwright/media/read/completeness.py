"""Tells a file that was cut short by the sizes in its own structure. Demuxers just stop early."""

import struct
from typing import BinaryIO

from reelwright.media.formats.matroska import read_element

# A fragmented MP4 has thousands of boxes. Past these many, a short last packet gives it away instead.
MAX_BOXES = 64
MXF_KEY = bytes.fromhex("060e2b34020501010d0102010102")


def declared_size(file: BinaryIO, size: int) -> int:
    """How many bytes the file says it has at the least."""
    head = file.read(1024)
    if head.startswith(b"\x1a\x45\xdf\xa3"):
        return _matroska_size(head)
    if head.startswith(b"RIFF"):
        return _riff_size(file, size)
    if head[4:8] in (b"ftyp", b"moov", b"mdat", b"wide", b"free", b"skip"):
        return _boxes_size(file, size)
    if head.startswith(MXF_KEY) and len(head) == 1024:
        # The header partition gives the footer's offset.
        fields = 17 + (head[16] & 0x7F if head[16] & 0x80 else 0)
        return int.from_bytes(head[fields + 24 : fields + 32])
    return 0


def _matroska_size(head: bytes) -> int:
    try:
        _, _, segment = read_element(head, 0)
        _, _, end = read_element(head, segment)
    except IndexError:
        return 0
    # A file that was written as a stream leaves the size open: all ones.
    return end if end < 1 << 55 and head[segment + 4] != 0xFF else 0


def _riff_size(file: BinaryIO, size: int) -> int:
    end = 0
    while end + 8 <= size:
        file.seek(end + end % 2)
        header = file.read(8)
        length = int.from_bytes(header[4:], "little")
        if not header.startswith(b"RIFF") or length in (0, 0xFFFFFFFF):
            break
        end += end % 2 + 8 + length
    # Some writers count the chunk's own header, or a padding byte that they never write.
    return end - 8


def _boxes_size(file: BinaryIO, size: int) -> int:
    end = 0
    for _ in range(MAX_BOXES):
        if end + 16 > size:
            break
        file.seek(end)
        length, kind, long_length = struct.unpack(">I4sQ", file.read(16))
        length = long_length if length == 1 else length
        if length < 8 or (end + length > size and kind not in (b"mdat", b"moov", b"moof")):
            break
        end += length
    return end
