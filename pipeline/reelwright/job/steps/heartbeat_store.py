"""A store that reports its traffic, for tasks that spend minutes inside one call of the media package."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO, cast

from reelwright.job.runner import Worker
from reelwright.media import FilmSource
from reelwright.store.base import Entry, Store


@dataclass
class HeartbeatStore(Store):
    inner: Store
    worker: Worker
    """Gets a sign of life for every read, and may stop the task there."""
    before_appearing: Callable[[], None] = lambda: None
    """Called when a large file is written but has no name yet. If it raises, the file never appears."""

    def __post_init__(self) -> None:
        self.url = self.inner.url

    def open(self, key: str, version: str | None = None) -> BinaryIO:
        return cast(BinaryIO, HeartbeatReader(self.inner.open(key, version), self.worker))

    def read(self, key: str) -> tuple[bytes, str]:
        self.worker.on_frames(0)
        return self.inner.read(key)

    @contextmanager
    def create(self, key: str) -> Iterator[BinaryIO]:
        with self.inner.create(key) as sink:
            yield sink
            self.before_appearing()

    def copy(self, source_key: str, key: str) -> None:
        self.worker.on_frames(0)
        self.before_appearing()
        self.inner.copy(source_key, key)

    def stat(self, key: str) -> Entry | None:
        return self.inner.stat(key)

    def list(self, prefix: str = "") -> Iterator[Entry]:
        return self.inner.list(prefix)

    def write(self, key: str, data: bytes, expected: str | None = None) -> str:
        return self.inner.write(key, data, expected)

    def delete(self, keys: Iterable[str]) -> None:
        self.inner.delete(keys)

    def discard_unfinished(self, key: str, older_than_s: float = 0) -> int:
        return self.inner.discard_unfinished(key, older_than_s)

    def check(self) -> None:
        self.inner.check()

    def local_path(self, key: str) -> Path | None:
        return self.inner.local_path(key)


def with_heartbeat(source: FilmSource, worker: Worker) -> FilmSource:
    return replace(source, store=HeartbeatStore(source.store, worker))


class HeartbeatReader:
    def __init__(self, file: BinaryIO, worker: Worker) -> None:
        self._file, self._worker = file, worker

    def read(self, size: int = -1) -> bytes:
        self._worker.on_frames(0)
        return self._file.read(size)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)

    def __enter__(self) -> "HeartbeatReader":
        return self

    def __exit__(self, *error: object) -> None:
        self._file.close()
