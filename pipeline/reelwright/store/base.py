"""The one interface over folders and buckets."""

import shutil
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

from reelwright.errors import FilmError, StoreError
from reelwright.store.s3_files import PartWriter

ABSENT = ""
"""As an expected version: the key must not exist yet."""


class MissingError(StoreError):
    """There is no such key."""


class ConflictError(StoreError):
    """The key is not at the expected version."""


class ColdError(StoreError, FilmError):
    """The object is in cold storage, so trying again will not help."""


@dataclass(frozen=True)
class Entry:
    key: str
    """Relative to the store's root, with `/` between its parts."""
    size: int
    version: str
    """Changes whenever the content does: an ETag, or a file's size and time."""
    modified: float
    """Seconds since the epoch."""
    cold: bool = False
    """In cold storage: it must be thawed before it can be read."""
    stamp: str = field(default="", compare=False)
    """Changes when a file is swapped although its size and time are kept. Empty where `version` says all."""


class Store(ABC):
    """Keys under one root. A store can be pickled and shared by threads, and holds no credential.

    The empty key is the root itself, for a store that was opened on a single file.
    """

    url: str
    """An absolute path or `s3://bucket/prefix`, without a trailing slash."""

    @abstractmethod
    def stat(self, key: str) -> Entry | None: ...

    @abstractmethod
    def list(self, prefix: str = "") -> Iterator[Entry]:
        """Every file below the folder `prefix`, in no promised order."""

    def children(self, folder: str = "") -> tuple[Sequence[Entry], Sequence[str]]:
        """The files directly in `folder`, and the keys of its sub-folders."""
        inside = f"{folder.strip('/')}/".lstrip("/")
        below = [(entry, *entry.key.removeprefix(inside).partition("/")) for entry in self.list(folder)]
        files = [entry for entry, _, deeper, _ in below if not deeper]
        return files, sorted({inside + name for _, name, deeper, _ in below if deeper})

    @abstractmethod
    def open(self, key: str, version: str | None = None) -> BinaryIO:
        """A seekable reader that fetches by range. It raises `ConflictError` if the content is not `version`."""

    @abstractmethod
    def read(self, key: str) -> tuple[bytes, str]:
        """A small file's content and version."""

    @abstractmethod
    def write(self, key: str, data: bytes, expected: str | None = None) -> str:
        """Store a small file whole, only if it is at version `expected` when one is given. Returns its version."""

    @abstractmethod
    def create(self, key: str) -> AbstractContextManager[BinaryIO]:
        """A writer for a large file, which appears whole on a clean exit and otherwise not at all.

        It can seek within the file's first megabytes and within those last written, as a muxer needs.
        `expect_header` makes room for a larger header.
        """

    def copy(self, source_key: str, key: str) -> None:
        """Give `key` the other's content, whole or not at all. Where the store can, no byte passes through here."""
        with self.open(source_key) as file, self.create(key) as sink:
            shutil.copyfileobj(file, sink)

    @abstractmethod
    def delete(self, keys: Iterable[str]) -> None:
        """Keys that are absent already are passed over."""

    @abstractmethod
    def discard_unfinished(self, key: str, older_than_s: float = 0) -> int:
        """Remove what killed writers left of the file `key`, or of files below that folder. Returns how many."""

    @abstractmethod
    def check(self) -> None:
        """Raise `StoreError` at once, without waiting out an outage, if the store cannot be reached."""

    def locate(self, key: str) -> str:
        """The key's full path or URL, for messages."""
        return f"{self.url.rstrip('/')}/{key}" if key else self.url

    def free_bytes(self) -> int | None:
        """The room that is left, where there is a limit."""
        return None

    def local_path(self, key: str) -> Path | None:
        """Where the key lies on this machine's file system, if it does."""
        return None


def expect_header(sink: BinaryIO, size: int) -> None:
    """Before anything is written to a sink from `Store.create`: keep `size` more bytes at its start open to change."""
    if isinstance(sink, PartWriter):
        sink.header_bytes = size
