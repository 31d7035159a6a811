"""Tells a file that was cut short by the sizes in its own structure. Demuxers just stop early."""

from itertools import islice
from typing import BinaryIO

from reelwright.media.formats import mxf, quicktime, wave
from reelwright.media.formats.matroska import read_element

# A fragmented MP4 has thousands of boxes. Past these many, a short last packet gives it away instead.
MAX_BOXES = 64
MATROSKA_MAGIC = b"\x1a\x45\xdf\xa3"


def declared_size(file: BinaryIO, size: int) -> int:
    """How many bytes the file says it has at the least."""
    head = file.read(mxf.HEAD_BYTES)
    if head.startswith(MATROSKA_MAGIC):
        return _matroska_size(head)
    if head.startswith(b"RIFF"):
        return _riff_size(file, size)
    if head[4:8] in (b"ftyp", b"moov", b"mdat", b"wide", b"free", b"skip"):
        return _boxes_size(file, size)
    if head.startswith(b"caff"):
        return _core_audio_size(file, size)
    return mxf.footer_offset(head) or wave.declared_size(head)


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
    for kind, _, stop in islice(quicktime.boxes(file, 0, size), MAX_BOXES):
        if stop <= size or kind in (b"mdat", b"moov", b"moof"):
            end = stop
    return end


def _core_audio_size(file: BinaryIO, size: int) -> int:
    end = 8
    for _ in range(MAX_BOXES):
        file.seek(end + 4)
        if end + 12 > size or (length := int.from_bytes(file.read(8), signed=True)) < 0:
            break
        end += 12 + length
        if end > size:
            break
    return end
