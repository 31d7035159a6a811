"""Seekable files over ranged reads and multipart uploads. Each uses several connections at once."""

import errno
import io
import tempfile
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import IO, Any

from reelwright.errors import StoreError

MIB = 2**20
FIRST_RANGE_BYTES = MIB // 4
"""Small, because a demuxer hops about when it opens a file. Ranges grow while reading goes straight on."""
LARGEST_RANGE_BYTES = 8 * MIB
LARGEST_PART_BYTES = 1024 * MIB
PART_SHARE = 800
"""A part is at least the file so far divided by this. Then 5 TiB fit in the 10,000 parts that S3 takes."""
LARGEST_PART_IN_MEMORY = 32 * MIB
"""Larger ones wait in TMPDIR."""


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
    """Fetches further ahead each time that a straight read has to wait, so a slow reader wastes little."""

    def __init__(self, size: int, fetch: Callable[[int, int], bytes], connections: int) -> None:
        self.size = size
        self._fetch, self._connections = fetch, connections
        self._threads = ThreadPoolExecutor(connections, thread_name_prefix="download")
        self._block, self._block_start = b"", 0
        self._ahead: deque[tuple[int, Future[bytes]]] = deque()
        """Each range's end and content. They follow the block without a gap, up to `_asked`."""
        self._run_start = self._asked = self._depth = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if self._position >= self.size:
            return 0
        if not 0 <= self._position - self._block_start < len(self._block):
            self._advance(len(buffer))
        offset = self._position - self._block_start
        piece = memoryview(self._block)[offset : offset + len(buffer)]
        buffer[: len(piece)] = piece
        self._position += len(piece)
        return len(piece)

    def _advance(self, wanted: int) -> None:
        while self._ahead and self._ahead[0][0] <= self._position:
            self._ahead.popleft()[1].cancel()
        if not self._block or not self._block_start <= self._position <= self._asked + len(self._block):
            self._forget()
            self._run_start = self._position
        elif not self._ahead or not self._ahead[0][1].done():
            self._depth = min(2 * self._depth + 1, self._connections - 1)
        if not self._ahead:
            self._asked = self._position
        while len(self._ahead) <= self._depth and self._asked < self.size:
            grown = (self._asked - self._run_start) // self._connections
            start, length = self._asked, min(max(FIRST_RANGE_BYTES, wanted, grown), LARGEST_RANGE_BYTES)
            self._asked = min(start + length, self.size)
            self._ahead.append((self._asked, self._threads.submit(self._fetch, start, self._asked)))
        stop, content = self._ahead[0]
        self._block = content.result()
        self._block_start = stop - len(self._block)
        self._ahead.popleft()

    def _forget(self) -> None:
        while self._ahead:
            self._ahead.pop()[1].cancel()
        self._depth = 0

    def close(self) -> None:
        self._forget()
        self._threads.shutdown(wait=False)
        super().close()


def part_bytes(start: int, smallest: int) -> int:
    """The size of the part that begins at `start`. The file's own size is not known beforehand."""
    return max(smallest, min(start // PART_SHARE, LARGEST_PART_BYTES))


@dataclass
class _Part:
    number: int
    start: int
    stop: int
    content: IO[bytes] = field(default_factory=lambda: tempfile.SpooledTemporaryFile(LARGEST_PART_IN_MEMORY))  # noqa: SIM115


class PartWriter(_Seekable):
    """Sends a file in parts while it is written. It holds back the first and the last two, which a muxer may mend."""

    def __init__(self, smallest_part: int, send: Callable[[int, IO[bytes]], None], connections: int) -> None:
        self._smallest_part, self._send, self._connections = smallest_part, send, connections
        self._held = [_Part(1, 0, smallest_part)]
        self._threads = ThreadPoolExecutor(connections, thread_name_prefix="upload")
        self._sending: set[Future[None]] = set()
        self.header_bytes = 0
        """So much is held back beyond the first part."""

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        while (gap := self._position - self.size) > 0:
            position, self._position = self._position, self.size
            self.write(bytes(min(gap, MIB)))
            self._position = position
        rest = whole = memoryview(data).cast("B")
        while rest:
            part = self._part_at(self._position)
            with _in_tmpdir():
                part.content.seek(self._position - part.start)
                count = part.content.write(rest[: part.stop - self._position])
            self._position += count
            self.size, rest = max(self.size, self._position), rest[count:]
        return len(whole)

    def _part_at(self, position: int) -> _Part:
        if position == (last := self._held[-1]).stop:
            if len(self._held) > 1 and self._held[-2].start >= self._smallest_part + self.header_bytes:
                self._send_off(self._held.pop(-2))
            self._held.append(_Part(last.number + 1, position, position + part_bytes(position, self._smallest_part)))
        for part in reversed(self._held):
            if part.start <= position < part.stop:
                return part
        raise io.UnsupportedOperation("that part of the file has been uploaded already")

    def _send_off(self, part: _Part) -> None:
        def send() -> None:
            with _in_tmpdir(), part.content:
                self._send(part.number, part.content)

        self._wait_for(self._connections - 1)
        self._sending.add(self._threads.submit(send))

    def _wait_for(self, most_in_flight: int) -> None:
        while len(self._sending) > most_in_flight:
            done, self._sending = wait(self._sending, return_when=FIRST_COMPLETED)
            for sent in done:
                sent.result()

    def finish(self) -> bytes | None:
        """Send what is left. A file of one small part is returned whole instead."""
        if self.size <= min(self._smallest_part, LARGEST_PART_IN_MEMORY):
            self._held[0].content.seek(0)
            return self._held[0].content.read()
        while self._held:
            self._send_off(self._held.pop())
        self._wait_for(0)
        return None

    def close(self) -> None:
        self._threads.shutdown()
        for part in self._held:
            part.content.close()
        super().close()


@contextmanager
def _in_tmpdir() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        advice = "Free some space there, or set TMPDIR"
        raise StoreError(
            f"Cannot keep an upload's part in {tempfile.gettempdir()}: {error.strerror}. {advice}."
        ) from error
