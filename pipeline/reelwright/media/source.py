"""The files that make up one film."""

import hashlib
import posixpath
from dataclasses import dataclass, replace
from typing import Self

from reelwright.errors import FilmError
from reelwright.store.base import Entry, Store


@dataclass(frozen=True)
class FilmSource:
    """A video file or a frame sequence, as a listing shows it."""

    store: Store
    files: tuple[Entry, ...]
    """The video, or the frames in numeric order."""
    names: tuple[str, ...]
    """What its master may be called within DEST, without a suffix. A later name serves where an earlier is taken."""
    numbers: tuple[int, ...] = ()
    """The number in each frame's file name. Empty for a video."""
    sound: tuple[Entry, ...] = ()
    """A sequence's WAV files."""
    beside: tuple[Entry, ...] = ()
    """Checksum and settings files that bear the film's name."""
    first: int = 0
    """The frame that `files` starts with: not 0 only in a part."""

    @property
    def name(self) -> str:
        return self.names[0]

    @property
    def is_sequence(self) -> bool:
        return bool(self.numbers)

    @property
    def key(self) -> str:
        """The video's or a lone frame's key, or else the folder of the frames."""
        return self.files[0].key if len(self.files) == 1 else posixpath.dirname(self.files[0].key)

    @property
    def url(self) -> str:
        return self.locate(self.key)

    @property
    def entries(self) -> tuple[Entry, ...]:
        return self.files + self.sound

    @property
    def size(self) -> int:
        return sum(entry.size for entry in self.entries)

    @property
    def modified(self) -> float:
        return max(entry.modified for entry in self.entries)

    @property
    def cold(self) -> bool:
        return any(entry.cold for entry in self.entries)

    @property
    def identity(self) -> str:
        """Changes when a file is changed, added or removed, but not with the folder that the listing began at."""
        digest = hashlib.sha256()
        for entry in self.entries:
            digest.update(ascii((posixpath.basename(entry.key), entry.size, entry.version)).encode())
        return digest.hexdigest()[:32]

    def locate(self, key: str) -> str:
        return f"{self.store.url.rstrip('/')}/{key}" if key else self.store.url

    def fault(self, cause: str, entry: Entry | None = None) -> FilmError:
        return FilmError(f"{self.locate(entry.key) if entry else self.url}: {cause}")

    def frame_file(self, frame: int) -> Entry:
        return self.files[frame - self.first]

    def read_file(self, entry: Entry, size: int = -1) -> bytes:
        with self.store.open(entry.key, entry.version) as file:
            return file.read(size)

    def part(self, frames: range) -> Self:
        """Just what reading `frames` takes, so that a chunk's description stays small."""
        if not self.is_sequence:
            return self
        kept = slice(frames.start - self.first, frames.stop - self.first)
        return replace(self, files=self.files[kept], numbers=self.numbers[kept], beside=(), first=frames.start)
