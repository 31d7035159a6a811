"""Temporary folders that do not pile up when runs are killed."""

import fcntl
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PREFIX = "rw-"
"""Short, because Ray puts its sockets below it."""
LOCK = ".reelwright-scratch"
"""Marks the folder as ours, and is locked for as long as its process lives."""


@contextmanager
def scratch_folder(parent: str | None = None) -> Iterator[Path]:
    """A new folder for the block, by default in TMPDIR. Those that killed runs have left beside it are removed."""
    for mark in Path(parent or tempfile.gettempdir()).glob(f"{PREFIX}*/{LOCK}"):
        with suppress(OSError), mark.open() as lock:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if mark.parent.lstat().st_uid == os.geteuid():
                shutil.rmtree(mark.parent)
    with tempfile.TemporaryDirectory(prefix=PREFIX, dir=parent, ignore_cleanup_errors=True) as name:
        folder = Path(name)
        with (folder / "unlocked").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            (folder / "unlocked").rename(folder / LOCK)
            yield folder
