"""How a source is named in DEST's records, found again from them, and seen to be unchanged."""

import os
import posixpath
import re

from reelwright.errors import FilmError
from reelwright.media import FilmSource, find_films
from reelwright.store import StorageSettings, Store, open_store
from reelwright.store.manifest import Manifest


def open_parent(url: str | os.PathLike[str], storage: StorageSettings | None = None) -> tuple[Store, str]:
    """The store that holds `url`, and its key there. A film's sidecars lie beside it, not within it."""
    whole = open_store(url, storage)
    parent, name = posixpath.split(whole.url)
    return (whole, "") if parent == "s3:" or not name else (open_store(parent, storage), name)


def address(source: FilmSource) -> str:
    """Where the source is. One folder may hold several sequences, so theirs is a pattern such as `scan/a_*.dpx`."""
    key = source.files[0].key
    folder, name = posixpath.split(key)
    stem, suffix = posixpath.splitext(name)
    if not source.is_sequence or (len(source.files) == 1 and posixpath.basename(source.name) == stem):
        return source.locate(key)
    numbers = list(re.finditer("[0-9]+", stem))
    own = [number for number in numbers if int(number[0]) == source.numbers[0]] or numbers
    pattern = f"{stem[: own[-1].start()]}*{stem[own[-1].end() :]}" if own else stem
    return source.locate(posixpath.join(folder, pattern + suffix))


def same_place(first: str, second: str) -> bool:
    return first == second or (first[0] == second[0] == "/" and os.path.realpath(first) == os.path.realpath(second))


def source_of(manifest: Manifest, storage: StorageSettings | None = None) -> FilmSource:
    """The film that now lies where the manifest's source did."""
    url = manifest.source.url
    found = find_films(*open_parent(posixpath.dirname(url) if manifest.source.sequence else url, storage))
    for source in found:
        if address(source) == url:
            return source
    raise FilmError(f"{url}: the source of {manifest.film} is not there; put it back, or restore it from its new place")


def confirm_unchanged(source: FilmSource) -> None:
    same = all(_version(source, entry.key) == entry.version for entry in source.sound)
    if "*" in address(source) and source.is_sequence:
        folder = posixpath.dirname(source.files[0].key)
        now = [film.files for film in find_films(source.store, folder) if address(film) == address(source)]
        same = same and [[(file.key, file.version) for file in files] for files in now] == [
            [(file.key, file.version) for file in source.files]
        ]
    else:
        same = same and _version(source, source.files[0].key) == source.files[0].version
    if not same:
        raise source.fault("it changed while it was being restored; run again once it is complete")


def _version(source: FilmSource, key: str) -> str | None:
    entry = source.store.stat(key)
    return entry.version if entry else None
