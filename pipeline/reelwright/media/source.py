"""The files that make up one film."""

import hashlib
import posixpath
from bisect import bisect_right
from dataclasses import dataclass, replace
from typing import Self

from reelwright.errors import FilmError
from reelwright.media import limits
from reelwright.media.info import with_stand_ins
from reelwright.store.base import Entry, Store


@dataclass(frozen=True)
class FilmSource:
    """A video file or a frame sequence, as a listing shows it."""

    store: Store
    files: tuple[Entry, ...]
    """The video, the parts of a DVD title, or the frames in numeric order."""
    names: tuple[str, ...]
    """What its master may be called within DEST, without a suffix. A later name serves where an earlier is taken."""
    numbers: tuple[int, ...] = ()
    """The number in each frame's file name. Empty for a video."""
    sound: tuple[Entry, ...] = ()
    """Its sound, where that lies in files of its own."""
    beside: tuple[Entry, ...] = ()
    """Checksum and settings files that bear the film's name."""
    first: int = 0
    """The frame that `files` starts with: not 0 only in a part."""
    places: tuple[int, ...] = ()
    """Of a published folder with held frames: each frame's place among all its files, and then their number."""

    @property
    def name(self) -> str:
        return self.names[0]

    @property
    def is_sequence(self) -> bool:
        return bool(self.numbers)

    @property
    def key(self) -> str:
        """The video's or a lone frame's key, or else the folder of the frames."""
        return self.files[0].key if len(self.numbers) <= 1 else posixpath.dirname(self.files[0].key)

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
        """For a frame that is missing, the file before it."""
        return self.files[self._place(frame)]

    def has_frame(self, frame: int) -> bool:
        return self.numbers[self._place(frame)] == self._number(frame)

    def frame_name(self, frame: int) -> str:
        """Its file's name, or the one that a missing frame would have."""
        name, own = posixpath.basename(self.frame_file(frame).key), str(self.numbers[self._place(frame)])
        if self.has_frame(frame):
            return name
        (head, _, tail), wanted = name.rpartition(own), str(self._number(frame))
        return head.removesuffix("0" * (len(wanted) - len(own))) + wanted + tail

    def read_file(self, entry: Entry, size: int = -1) -> bytes:
        with self.store.open(entry.key, entry.version) as file:
            return file.read(size)

    def part(self, frames: range) -> Self:
        """Just what reading `frames` takes, so that a chunk's description stays small."""
        if not self.is_sequence:
            return self
        held = range(self.first, self.first + self.numbers[-1] - self.numbers[0] + 1)
        frames = with_stand_ins(frames, held, limits.MAX_CONCEALED_FILES)
        kept = slice(self._place(frames.start), self._place(frames.stop - 1) + 1)
        first = self.first + self.numbers[kept.start] - self.numbers[0]
        return replace(self, files=self.files[kept], numbers=self.numbers[kept], beside=(), first=first, places=())

    def _number(self, frame: int) -> int:
        return self.numbers[0] + frame - self.first

    def _place(self, frame: int) -> int:
        return bisect_right(self.numbers, self._number(frame)) - 1
