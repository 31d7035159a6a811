"""What goes into a join, and what comes out."""

import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import av

from reelwright.errors import FilmError
from reelwright.store.base import MissingError, Store


class SegmentError(FilmError):
    """A segment is missing, damaged or unlike the others. Making it again helps."""

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message)
        self.key = key


@dataclass(frozen=True)
class Segment:
    store: Store
    key: str
    """A Matroska file, or a folder with a file for each frame."""
    frames: range
    """The film's frames that it supplies."""
    published: bool = False
    """`key` is an earlier join of the whole film, of which only `frames` are taken."""
    crcs: Sequence[int] = ()
    """The writer's `crcs` for these frames. If they are given, the join copies no packet that differs."""

    def check(self, place: int, packet: av.Packet | bytes) -> None:
        if len(self.crcs) and zlib.crc32(packet) != self.crcs[place - self.frames.start]:
            raise self.fault(f"frame {place} is damaged")

    def fault(self, cause: str) -> SegmentError:
        return SegmentError(f"{self.store.url}/{self.key}: {cause}; remove it and run again", self.key)

    @contextmanager
    def reading(self) -> Iterator[None]:
        try:
            yield
        except SegmentError:
            raise
        except (FilmError, MissingError, av.FFmpegError, IndexError) as error:
            raise self.fault("it is missing or damaged") from error


@dataclass(frozen=True)
class Joined:
    keys: tuple[str, ...]
    """Every file of the output."""
    size: int
    """Their bytes."""
    notices: tuple[str, ...]
