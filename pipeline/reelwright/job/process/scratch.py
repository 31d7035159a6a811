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
    _sweep(Path(parent or tempfile.gettempdir()))
    with tempfile.TemporaryDirectory(prefix=PREFIX, dir=parent, ignore_cleanup_errors=True) as name:
        folder = Path(name)
        with (folder / "unlocked").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            (folder / "unlocked").rename(folder / LOCK)
            yield folder


@contextmanager
def shared_folder(name: str) -> Iterator[Path]:
    """The folder in TMPDIR of all this user's processes that give `name`. It stays until `remove_shared` or a sweep."""
    folder = Path(tempfile.gettempdir(), PREFIX + name)
    _sweep(folder.parent, spare=folder)
    folder.mkdir(0o700, exist_ok=True)
    if not _is_ours(folder):
        raise PermissionError(f"{folder} belongs to another user")
    with (folder / LOCK).open("a+") as lock:
        fcntl.flock(lock, fcntl.LOCK_SH)
        yield folder


def remove_shared(name: str) -> None:
    shutil.rmtree(Path(tempfile.gettempdir(), PREFIX + name), ignore_errors=True)


def _sweep(parent: Path, spare: Path | None = None) -> None:
    for folder in parent.glob(f"{PREFIX}*"):
        with suppress(OSError):
            if folder != spare and _is_ours(folder):
                with (folder / LOCK).open("r+") as lock:
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    shutil.rmtree(folder)


def _is_ours(folder: Path) -> bool:
    return folder.lstat().st_uid == os.geteuid()
