"""How a source is named in DEST's records, found again from them, and seen to be unchanged."""

import os
import posixpath
import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime

from reelwright.errors import FilmError
from reelwright.job.jobs import FilmJob
from reelwright.job.records.fixity import digest, sample_hash
from reelwright.media import FilmSource, find_films
from reelwright.store import StorageSettings, Store, open_store
from reelwright.store.manifest import Manifest, SourceRecord

# Folders. A package may keep its sound so far above its pictures, and only a listing from there shows it.
SOUND_LEVELS = 3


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


def stamp(source: FilmSource) -> str:
    return digest([entry.stamp for entry in source.entries])


def sidecar_versions(source: FilmSource) -> str:
    return digest(sorted(entry.version for entry in source.beside if entry.key.lower().endswith((".md5", ".sha256"))))


def source_record(job: FilmJob, sha256: str, checked_against: Sequence[str]) -> SourceRecord:
    source = job.source
    return SourceRecord(
        url=address(source),
        sequence=source.is_sequence and "*" in address(source),
        name=source.name,
        first_number=source.numbers[0] if source.is_sequence else None,
        first_name=posixpath.basename(source.files[0].key) if source.is_sequence else None,
        identity=source.identity,
        stamp=stamp(source),
        sample=sample_hash(source),
        sidecars=sidecar_versions(source),
        left_files_behind=job.left_files_behind,
        size=source.size,
        sha256=sha256,
        checked_against=tuple(checked_against),
    )


def untouched(source: FilmSource, record: SourceRecord, published: datetime) -> bool:
    """Whether listings alone show that it has the recorded content. An ETag holds anywhere, a file's times in place."""
    if source.store.local_path("") is None:
        return source.identity == record.identity
    if not in_place(source, record):
        return False
    if record.stamp is None:
        return all(int(entry.stamp or 0) <= published.timestamp() * 1e9 for entry in source.entries)
    return record.stamp == stamp(source)


def in_place(source: FilmSource, record: SourceRecord) -> bool:
    """Whether the record still leads to it, for `undo` and the dashboard."""
    return same_place(record.url, address(source)) and source.identity == record.identity


def same_sidecars(source: FilmSource, record: SourceRecord) -> bool:
    if record.sidecars is None:
        return bool(record.checked_against) or sidecar_versions(source) == digest([])
    return record.sidecars == sidecar_versions(source)


def source_of(manifest: Manifest, storage: StorageSettings | None = None) -> FilmSource:
    """The film that now lies where the manifest's source did."""
    url = manifest.source.url
    place, there = posixpath.dirname(url) if manifest.source.sequence else url, []
    for _ in range(1 + SOUND_LEVELS):
        there += [source for source in find_films(*open_parent(place, storage)) if address(source) == url]
        if there and there[-1].size == manifest.source.size:
            return there[-1]
        if not there or there[-1].size > manifest.source.size or (place := posixpath.dirname(place)) in ("/", "s3:"):
            break
    if there:
        mute = replace(there[0], sound=())
        return mute if mute.size == manifest.source.size else there[0]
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
        same = same and all(_version(source, entry.key) == entry.version for entry in source.files)
    if not same:
        raise source.fault("it changed while it was being restored; run again once it is complete")


def _version(source: FilmSource, key: str) -> str | None:
    entry = source.store.stat(key)
    return entry.version if entry else None
