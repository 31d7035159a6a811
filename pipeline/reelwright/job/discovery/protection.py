"""Refuses a DEST that would put a master on top of a source, or among the sources."""

import os
import posixpath
from collections.abc import Iterable, Sequence

from reelwright.errors import UsageError
from reelwright.media import FilmSource
from reelwright.store.base import Store
from reelwright.store.layout import ROOT


def real_place(url: str) -> str:
    """The same for every path that leads to one place."""
    return os.path.realpath(url) if url.startswith("/") else url


def lies_within(place: str, folder: str) -> bool:
    return f"{place}/".startswith(f"{folder.rstrip('/')}/")


def refuse_dest(dest: Store, given: Sequence[Store]) -> None:
    """Look at the arguments alone, before anything is listed."""
    if (path := dest.local_path("")) and path.exists() and not path.is_dir():
        raise UsageError(f"{dest.url} is a file, but DEST must be a folder; the master is put inside it.")
    for source in given:
        if _same(source.url, dest.url):
            raise UsageError(
                f"{dest.url} is both SOURCE and DEST, so masters could overwrite sources; choose another DEST."
            )
        if lies_within(real_place(source.url), real_place(dest.locate(ROOT))):
            raise UsageError(f"{source.url} lies where DEST keeps its own records; choose another DEST.")


def refuse_overwriting(
    dest: Store, names: Iterable[str], sources: Sequence[FilmSource], folders: Sequence[str]
) -> None:
    """`names` are outputs within DEST, and `folders` the real places of the SOURCE arguments."""
    held = {_identity(source.url): source for source in sources}
    # A folder of frames may hold only links to the real ones.
    for scan in (source for source in sources if source.is_sequence):
        held[_identity(posixpath.dirname(real_place(scan.locate(scan.files[0].key))))] = scan
    root = real_place(dest.url)
    outside = [folder for folder in folders if not lies_within(root, folder)]
    for name in names:
        place = dest.locate(name)
        if source := held.get(_identity(place)):
            raise UsageError(f"{place} would overwrite the source {source.url}; choose another DEST.")
        real = real_place(place)
        for folder in outside:
            if lies_within(real, folder):
                raise UsageError(f"{place} would lie among the sources in {folder}; choose another DEST.")


def _same(first: str, second: str) -> bool:
    return _identity(first) == _identity(second)


def _identity(url: str) -> object:
    """Sees through links, mounts and letter case."""
    try:
        status = os.stat(url) if url.startswith("/") else None
    except OSError:
        status = None
    return (status.st_dev, status.st_ino) if status and status.st_ino else real_place(url)
