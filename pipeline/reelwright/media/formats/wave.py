"""The lengths that sound files state. A plain WAV file counts in 32 bits, which wrap at 4 GiB."""

import struct
from typing import BinaryIO

WRAP = 1 << 32
# Bytes. Less than this after the samples is a tag or padding.
MOST_TRAILING = 1 << 16
MAX_CHUNKS = 64


def declared_size(head: bytes) -> int:
    """Of RF64, BW64, Wave64 and AIFF files, less what some writers count too much. 0 for any other."""
    if head.startswith((b"RF64", b"BW64")) and head[12:16] == b"ds64":
        sizes = [int.from_bytes(head[start : start + 8], "little") for start in (20, 28)]
        return max(size if size < 1 << 62 else 0 for size in sizes)
    if head.startswith(b"riff"):
        return size - 8 if (size := int.from_bytes(head[16:24], "little")) < 1 << 62 else 0
    return int.from_bytes(head[4:8]) if head.startswith(b"FORM") else 0


def true_end(file: BinaryIO, size: int) -> int | None:
    """Where a WAV file's samples end, if that is far beyond where its header says."""
    file.seek(0)
    if (head := file.read(12))[:4] != b"RIFF" or head[8:] != b"WAVE":
        return None
    position = 12
    for _ in range(MAX_CHUNKS):
        file.seek(position)
        kind, length = struct.unpack("<4sI", file.read(8).ljust(8, b"\0"))
        end = position + 8 + length
        if kind == b"data":
            if size - end >= WRAP:
                return end + (size - end) // WRAP * WRAP
            file.seek(end + length % 2)
            kind, length = struct.unpack("<4sI", file.read(8).ljust(8, b"\0"))
            is_chunk = kind.strip().isalnum() and end + length <= size
            return None if size - end < MOST_TRAILING or is_chunk or kind.startswith(b"ID3") else size
        position = end + length % 2
    return None
