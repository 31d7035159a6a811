"""The boxes of QuickTime and MP4 files, for the clean aperture, which PyAV does not show."""

import struct
from collections.abc import Iterator
from fractions import Fraction
from typing import BinaryIO

# Each box on the way to a picture's sample description, with the bytes in it that come before its children.
_PATH = ((b"moov", 0), (b"trak", 0), (b"mdia", 0), (b"minf", 0), (b"stbl", 0), (b"stsd", 8), (None, 78))


def boxes(file: BinaryIO, start: int, stop: int) -> Iterator[tuple[bytes, int, int]]:
    """Each one's kind, and where its content starts and ends. The last may end beyond `stop`."""
    while start + 16 <= stop:
        file.seek(start)
        length, kind, long_length = struct.unpack(">I4sQ", file.read(16))
        header, length = (16, long_length) if length == 1 else (8, length)
        if length < header:
            return
        yield kind, start + header, start + length
        start += length


def clean_aperture(file: BinaryIO, size: int, width: int, height: int) -> tuple[int, ...]:
    """Whole pixels outside it at the top, left, bottom and right, for the track of that size."""
    for start, stop in _descend(file, 0, size, 0):
        file.seek(start - 54)
        if struct.unpack(">2H", file.read(4)) != (width, height):
            continue
        for kind, content, end in boxes(file, start, stop):
            if kind == b"clap" and content + 32 <= end <= stop:
                file.seek(content)
                terms = struct.unpack(">8i", file.read(32))
                across, down, right, below = map(Fraction, terms[::2], (term or 1 for term in terms[1::2]))
                top, left = round((height - down) / 2 + below), round((width - across) / 2 + right)
                return top, left, height - top - round(down), width - left - round(across)
    return ()


def _descend(file: BinaryIO, start: int, stop: int, depth: int) -> Iterator[tuple[int, int]]:
    if depth == len(_PATH):
        yield start, stop
        return
    wanted, skipped = _PATH[depth]
    for kind, content, end in boxes(file, start, stop):
        if wanted in (kind, None) and content + skipped <= end <= stop:
            yield from _descend(file, content + skipped, end, depth + 1)
            if kind == b"moov":
                return
