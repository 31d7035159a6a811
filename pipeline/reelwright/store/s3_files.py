"""Seekable files over ranged reads and multipart uploads."""

import errno
import io
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

FIRST_FETCH_BYTES = 256 * 1024
"""Small, because a demuxer hops about when it opens a file. Fetches double while reading goes straight on."""
LARGEST_FETCH_BYTES = 8 * 1024 * 1024
PARTS_PER_DOUBLING = 1000
"""S3 takes 10,000 parts, and the size is not known beforehand, so parts grow."""


class _Seekable(io.RawIOBase):
    size = 0
    _position = 0

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + (0, self._position, self.size)[whence]
        if position < 0:
            raise OSError(errno.EINVAL, "seek before the start of the file")
        self._position = position
        return position


class RangedReader(_Seekable):
    def __init__(self, size: int, fetch: Callable[[int, int], bytes]) -> None:
        self.size = size
        self._fetch = fetch
        self._block, self._block_start = b"", 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if self._position >= self.size:
            return 0
        offset = self._position - self._block_start
        if not 0 <= offset < len(self._block):
            reading_on = len(self._block) <= offset <= 2 * len(self._block)
            length = max(2 * len(self._block) if reading_on else 0, len(buffer), FIRST_FETCH_BYTES)
            stop = min(self._position + min(length, LARGEST_FETCH_BYTES), self.size)
            self._block, self._block_start, offset = self._fetch(self._position, stop), self._position, 0
        piece = memoryview(self._block)[offset : offset + len(buffer)]
        buffer[: len(piece)] = piece
        self._position += len(piece)
        return len(piece)


class PartWriter(_Seekable):
    """Sends a file in parts while it is written. The first goes last, since a muxer returns to mend its header."""

    def __init__(self, part_bytes: int, send: Callable[[int, bytes], None]) -> None:
        self._first_part_bytes = part_bytes
        self._send = send
        self._head, self._tail = bytearray(), bytearray()
        self._tail_start = part_bytes
        self._next_part = 2
        self._sender = ThreadPoolExecutor(1, thread_name_prefix="upload")
        self._sending: Future[None] | None = None

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        for start in range(0, len(view), self._first_part_bytes):
            self._write_piece(view[start : start + self._first_part_bytes])
        return len(view)

    def _write_piece(self, piece: memoryview) -> None:
        for_head = max(self._first_part_bytes - self._position, 0)
        self._place(self._head, 0, piece[:for_head])
        if len(piece) > for_head:
            self._head.extend(bytes(self._first_part_bytes - len(self._head)))
            self._place(self._tail, self._tail_start, piece[for_head:])
        while True:
            part_bytes = self._first_part_bytes << (self._next_part // PARTS_PER_DOUBLING)
            if len(self._tail) < part_bytes + self._first_part_bytes:
                return
            self._send_from_tail(part_bytes)

    def _place(self, held: bytearray, held_start: int, piece: memoryview) -> None:
        if not piece:
            return
        offset = self._position - held_start
        if offset < 0:
            raise io.UnsupportedOperation("that part of the file has been uploaded already")
        held.extend(bytes(max(offset - len(held), 0)))
        held[offset : offset + len(piece)] = piece
        self._position += len(piece)
        self.size = max(self.size, self._position)

    def _send_from_tail(self, count: int) -> None:
        self._wait()
        self._sending = self._sender.submit(self._send, self._next_part, bytes(memoryview(self._tail)[:count]))
        del self._tail[:count]
        self._tail_start += count
        self._next_part += 1

    def _wait(self) -> None:
        if self._sending:
            self._sending.result()

    def finish(self) -> bytes | None:
        """Send what is left. A file so small that no part has gone yet is returned whole instead."""
        if not self._sending:
            return bytes(self._head + self._tail)
        self._send_from_tail(len(self._tail))
        self._wait()
        self._send(1, bytes(self._head))
        return None

    def close(self) -> None:
        self._sender.shutdown()
        super().close()
