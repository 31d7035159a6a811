"""A store on a local or network file system."""

import errno
import fcntl
import hashlib
import io
import os
import secrets
import shutil
import stat
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from reelwright.errors import StoreError
from reelwright.store.base import ABSENT, ConflictError, Entry, MissingError, Store

UNFINISHED_SUFFIX = ".reelwright-partial"
BUFFER_BYTES = 256 * 1024
SYSTEM_FOLDERS = {"lost+found", "System Volume Information", "$RECYCLE.BIN"}
"""Folders at the top of a disk that ordinary users may not read."""
ADVICE = {
    errno.ENOSPC: "Free some space and run again; finished work is kept.",
    errno.EDQUOT: "Raise the quota and run again; finished work is kept.",
    errno.EACCES: "Check its permissions.",
    errno.EROFS: "Choose a folder that can be written to.",
    errno.ENOTDIR: "A file stands where a folder is needed.",
    errno.EEXIST: "A file stands where a folder is needed.",
}


class FolderStore(Store):
    def __init__(self, root: str) -> None:
        self.url = os.path.abspath(os.path.expanduser(root))

    def local_path(self, key: str) -> Path:
        if key.startswith("/") or ".." in key.split("/") or "\0" in key:
            raise StoreError(f"{key!r} does not name a file inside {self.url}. Rename it.")
        return Path(self.url, key)

    def stat(self, key: str) -> Entry | None:
        path = self.local_path(key)
        with _explained("read", path), suppress(FileNotFoundError, NotADirectoryError):
            status = path.stat()
            if stat.S_ISREG(status.st_mode):
                return _entry(key, status)
        return None

    def list(self, prefix: str = "") -> Iterator[Entry]:
        return (entry for entry in self._walk(prefix.strip("/")) if not entry.key.endswith(UNFINISHED_SUFFIX))

    def children(self, folder: str = "") -> tuple[Sequence[Entry], Sequence[str]]:
        path, files, folders = self.local_path(folder := folder.strip("/")), [], []
        with _explained("list", path), suppress(FileNotFoundError, NotADirectoryError):
            for child in tuple(os.scandir(path)):
                key = f"{folder}/{child.name}" if folder else child.name
                with suppress(OSError):  # removed meanwhile, or a link to nowhere
                    if child.is_dir():
                        folders.append(key)
                    elif child.is_file() and not key.endswith(UNFINISHED_SUFFIX):
                        files.append(_entry(key, child.stat()))
        return files, sorted(folders)

    def _walk(self, folder: str, ancestors: frozenset[tuple[int, int]] = frozenset()) -> Iterator[Entry]:
        path = self.local_path(folder)
        with _explained("list", path):
            try:
                own = path.stat()
                children = tuple(os.scandir(path))
            except (FileNotFoundError, NotADirectoryError):
                return
        if (own.st_dev, own.st_ino) in ancestors:  # a link back up the tree
            return
        for child in children:
            try:
                status = child.stat()
            except OSError:  # removed meanwhile, or a link to nowhere
                continue
            key = f"{folder}/{child.name}" if folder else child.name
            if stat.S_ISREG(status.st_mode):
                yield _entry(key, status)
            elif stat.S_ISDIR(status.st_mode):
                of_system = child.name in SYSTEM_FOLDERS or child.name.startswith(".")
                if not of_system or os.access(child.path, os.R_OK | os.X_OK):
                    yield from self._walk(key, ancestors | {(own.st_dev, own.st_ino)})

    def open(self, key: str, version: str | None = None) -> BinaryIO:
        return io.BufferedReader(_VersionedFile(self.local_path(key), version), BUFFER_BYTES)

    def read(self, key: str) -> tuple[bytes, str]:
        with _VersionedFile(self.local_path(key), None) as file:
            return file.readall(), file.version

    def write(self, key: str, data: bytes, expected: str | None = None) -> str:
        path = self.local_path(key)
        with _unfinished(path) as (file, temporary):
            file.write(data)
            _sync(file, path)
            with _explained("write", path):
                # The kernel's file times move in steps of milliseconds: too coarse to tell two writes apart.
                now = time.time_ns()
                os.utime(temporary, ns=(now, now))
                version = _version(temporary.stat())
                if expected is None:
                    temporary.replace(path)
                elif expected == ABSENT:
                    _place_new(temporary, path)
                else:
                    version = _replace_version(temporary, path, expected)
        return version

    @contextmanager
    def create(self, key: str) -> Iterator[BinaryIO]:
        path = self.local_path(key)
        with _unfinished(path) as (file, temporary):
            yield file
            _sync(file, path)
            with _explained("write", path):
                temporary.replace(path)

    def copy(self, source_key: str, key: str) -> None:
        path = self.local_path(key)
        with _unfinished(path) as (_, temporary), suppress(OSError):  # exFAT and some shares have no hard links
            temporary.unlink()
            os.link(self.local_path(source_key), temporary)
            temporary.replace(path)
            return
        super().copy(source_key, key)

    def delete(self, keys: Iterable[str]) -> None:
        root = Path(self.url)
        for key in keys:
            path = self.local_path(key)
            with _explained("delete", path), suppress(FileNotFoundError, NotADirectoryError):
                path.unlink()
            with suppress(OSError):  # like a bucket, keep no empty folders
                while root in path.parent.parents:
                    path = path.parent
                    path.rmdir()

    def discard_unfinished(self, key: str, older_than_s: float = 0) -> int:
        key = key.strip("/")
        path = self.local_path(key)
        left = [entry for entry in self._walk(key) if entry.key.endswith(UNFINISHED_SUFFIX)]
        for sibling in path.parent.glob(f"{_unfinished_stem(path)}*{UNFINISHED_SUFFIX}") if key else ():
            if entry := self.stat(sibling.relative_to(self.url).as_posix()):
                left.append(entry)
        old = [entry.key for entry in left if not older_than_s or time.time() - entry.modified >= older_than_s]
        self.delete(old)
        return len(old)

    def check(self) -> None:
        with _explained("read", Path(self.url)), suppress(FileNotFoundError):
            os.stat(self.url)

    def free_bytes(self) -> int:
        root = Path(self.url)
        return shutil.disk_usage(next(path for path in (root, *root.parents) if path.exists())).free


def _version(status: os.stat_result) -> str:
    return f"{status.st_size}-{status.st_mtime_ns}"


def _entry(key: str, status: os.stat_result) -> Entry:
    return Entry(key, status.st_size, _version(status), status.st_mtime, stamp=str(status.st_ctime_ns))


@contextmanager
def _explained(verb: str, path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        kind = MissingError if verb == "read" and error.errno in (errno.ENOENT, errno.ENOTDIR) else StoreError
        advice = ADVICE.get(error.errno or 0, "")
        raise kind(f"Cannot {verb} {path}: {error.strerror}. {advice}".strip()) from error


class _VersionedFile(io.FileIO):
    """Notices a file that is overwritten in place while it is read."""

    def __init__(self, path: Path, expected: str | None) -> None:
        self._path = path
        with _explained("read", path):
            super().__init__(os.fspath(path))
        self.version = _version(os.fstat(self.fileno()))
        self._expected = expected
        self._confirm()

    def readinto(self, buffer: Any) -> int | None:
        with _explained("read", self._path):
            count = super().readinto(buffer)
        self._confirm()
        return count

    def readall(self) -> bytes:
        with _explained("read", self._path):
            data = super().readall()
        self._confirm()
        return data

    def _confirm(self) -> None:
        if self._expected is not None and _version(os.fstat(self.fileno())) != self._expected:
            raise ConflictError(f"{self._path} changed while it was being read. Run again once it is complete.")


class _NewFile(io.FileIO):
    """Reports failed writes under the file's final name."""

    def __init__(self, temporary: Path, final: Path) -> None:
        super().__init__(os.fspath(temporary), "x+")
        self._final = final

    def write(self, data: Any) -> int:
        with _explained("write", self._final):
            return super().write(data)


def _unfinished_stem(path: Path) -> str:
    # A hash, because the final name may be as long as a name can be.
    return "." + hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]


@contextmanager
def _unfinished(path: Path) -> Iterator[tuple[BinaryIO, Path]]:
    temporary = path.with_name(f"{_unfinished_stem(path)}-{secrets.token_hex(4)}{UNFINISHED_SUFFIX}")
    with _explained("write", path):
        for tries_left in reversed(range(5)):  # another process may prune the folder while it is still empty
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                file = io.BufferedRandom(_NewFile(temporary, path), BUFFER_BYTES)
                break
            except (FileNotFoundError, FileExistsError):
                if not tries_left:
                    raise
    try:
        yield file, temporary
    finally:
        with suppress(OSError, StoreError):
            file.close()
        temporary.unlink(missing_ok=True)


def _sync(file: BinaryIO, path: Path) -> None:
    """Get the content onto the disk before it takes its name, so that a power cut leaves no short file."""
    with _explained("write", path):
        file.flush()
        os.fsync(file.fileno())


def _conflict(path: Path) -> ConflictError:
    return ConflictError(f"{path} was changed by another run.")


def _place_new(temporary: Path, path: Path) -> None:
    try:
        os.link(temporary, path)
    except FileExistsError:
        raise _conflict(path) from None
    except OSError:  # exFAT and some shares have no hard links
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            fcntl.flock(folder, fcntl.LOCK_EX)
            if path.exists():
                raise _conflict(path) from None
            temporary.replace(path)
        finally:
            os.close(folder)


def _replace_version(temporary: Path, path: Path, expected: str) -> str:
    try:
        with path.open("r+b") as current:
            fcntl.flock(current, fcntl.LOCK_EX)
            locked, named = os.fstat(current.fileno()), path.stat()
            if not os.path.samestat(locked, named) or _version(named) != expected:
                raise _conflict(path)
            if temporary.stat().st_mtime_ns == named.st_mtime_ns:  # FAT keeps times to two seconds
                os.utime(temporary, (named.st_atime, named.st_mtime + 2))
            version = _version(temporary.stat())
            temporary.replace(path)
            return version
    except FileNotFoundError:
        raise _conflict(path) from None
