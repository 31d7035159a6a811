"""A store that hashes files as something else reads them, so that their checksums need no pass of their own."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import BinaryIO, cast

from reelwright.job.records.fixity import BLOCK_BYTES, Digests
from reelwright.job.runner import Worker
from reelwright.job.steps.heartbeat_store import HeartbeatReader, HeartbeatStore
from reelwright.store.base import Entry

# Bytes. A demuxer seeks past other streams' packets. A longer leap is to an index, and it will come back.
LONGEST_GAP = 32 << 20


class _Running:
    def __init__(self, algorithms: Sequence[str]) -> None:
        self.hashes = {name: hashlib.new(name, usedforsecurity=False) for name in algorithms}
        self.size = 0

    def absorb(self, position: int, data: bytes) -> None:
        if position <= self.size < position + len(data):
            for running in self.hashes.values():
                running.update(memoryview(data)[self.size - position :])
            self.size = position + len(data)


@dataclass
class HashingStore(HeartbeatStore):
    """Each file may be read by one thread at a time."""

    algorithms: Sequence[str] = ("sha256",)
    _files: dict[str, _Running] = field(default_factory=dict)

    def open(self, key: str, version: str | None = None) -> BinaryIO:
        running = self._files.setdefault(key, _Running(self.algorithms))
        return cast(BinaryIO, _HashingReader(self.inner.open(key, version), self.worker, running))

    def digests(self, entry: Entry) -> Digests:
        """Whatever the readers left out is read now."""
        running = self._files.setdefault(entry.key, _Running(self.algorithms))
        if running.size < entry.size:
            with self.open(entry.key, entry.version) as file:
                file.seek(running.size)
                while file.read(BLOCK_BYTES):
                    pass
        return {name: each.hexdigest() for name, each in running.hashes.items()}


class _HashingReader(HeartbeatReader):
    def __init__(self, file: BinaryIO, worker: Worker, running: _Running) -> None:
        super().__init__(file, worker)
        self._running = running

    def read(self, size: int = -1) -> bytes:
        running, position = self._running, self._file.tell()
        if 0 < position - running.size <= LONGEST_GAP:
            running.absorb(self._file.seek(running.size), self._file.read(position - running.size))
            self._file.seek(position)
        running.absorb(position, data := super().read(size))
        return data
