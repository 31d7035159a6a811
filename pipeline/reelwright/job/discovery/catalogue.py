"""What DEST holds, from one listing and a cache of the manifests, so that finished films cost next to nothing."""

import posixpath
import threading
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import datetime
from functools import cached_property

from pydantic import Field

from reelwright.errors import FilmError, StoreError
from reelwright.job.plan.migration import upgraded
from reelwright.job.records.fixity import digest
from reelwright.job.records.sources import address, stamp
from reelwright.job.records.state import PARALLEL_READS, FilmState, read_state
from reelwright.media import FilmSource
from reelwright.store.base import Entry, Store
from reelwright.store.layout import CATALOGUE, FILMS, Layout
from reelwright.store.manifest import Document, Kind, Manifest, Record, SourceRecord

# For fewer films than this, asking for each key is cheaper than listing a DEST of unknown size.
LISTING_PAYS_FROM = 32


class Summary(Record):
    """The little of a manifest that decides whose name it is, and whether it is finished."""

    manifest_version: str
    film: str
    kind: Kind
    home: str | None
    derived_from: str | None
    published: datetime
    source: SourceRecord
    recipe: str
    size: int
    format: str
    frames: int
    shots: int
    held: bool
    edited: bool
    """It was made with a TOML file or an EDL."""
    oldest_method: int | None
    records: dict[str, int | None]
    """The size of each file that must be there, where it is known."""


class Cache(Document):
    NEWEST = 2
    format_version: int = 2
    films: dict[str, Summary] = Field(default_factory=dict)
    checksums: dict[str, tuple[str, str]] = Field(default_factory=dict)
    """By a source's address: what its listing showed when it was read, and its SHA-256."""


class Catalogue:
    def __init__(self, dest: Store, films_wanted: int = 1) -> None:
        self.dest = dest
        self._listing: dict[str, Entry] | None = None
        self._entries: dict[str, Entry | None] = {}
        self._folders: dict[str, list[Entry]] = {}
        self._cache = Cache()
        self._learned = self._hashed = False
        self._by_size: dict[int, list[Summary]] | None = None
        self._indexing = threading.Lock()
        if films_wanted >= LISTING_PAYS_FROM:
            self._listing = {entry.key: entry for entry in dest.list()}
            for entry in self._listing.values():
                self._folders.setdefault(entry.key.rpartition("/")[0], []).append(entry)

    def load(self) -> None:
        with suppress(FilmError):  # a cache that cannot be read is made again
            if found := Cache.load(self.dest, CATALOGUE):
                self._cache = found[0]

    def save(self) -> None:
        if self._hashed or (self._learned and len(self._cache.films) >= LISTING_PAYS_FROM):
            with suppress(StoreError):
                self.dest.write(CATALOGUE, self._cache.to_bytes())

    def stat(self, key: str) -> Entry | None:
        if self._listing is not None:
            return self._listing.get(key)
        if key not in self._entries:
            self._entries[key] = self.dest.stat(key)
        return self._entries[key]

    def files(self, film: str, sequence: bool) -> list[Entry]:
        """What lies under the film's name."""
        if entry := self.stat(film):
            return [entry]
        if not sequence:
            return []
        if self._listing is not None:
            return self._folders.get(film, [])
        return [entry for entry in self.dest.list(film) if entry.key.rpartition("/")[0] == film]

    def state(self, film: str) -> FilmState | None:
        key = Layout(film).state
        return read_state(self.dest, key) if self.stat(key) else None

    def summary(self, film: str) -> Summary | None:
        entry = self.stat(Layout(film).manifest)
        if entry is None:
            self._cache.films.pop(film, None)
            return None
        known = self._cache.films.get(film)
        if known and known.manifest_version == entry.version:
            return known
        found = Manifest.load(self.dest, entry.key)
        if found is None:
            return None
        self._cache.films[film] = summary = _summarise(film, upgraded(found[0]), found[1])
        self._learned = True
        return summary

    def fetch(self, films: Iterable[str]) -> list[Summary]:
        """Read side by side the manifests that the cache lacks. Their faults are met again, film by film."""

        def attempt(film: str) -> Summary | None:
            with suppress(FilmError):
                return self.summary(film)
            return None

        with ThreadPoolExecutor(PARALLEL_READS) as pool:
            return list(filter(None, pool.map(attempt, films)))

    def masters_of_size(self, source_size: int) -> list[Summary]:
        with self._indexing:
            if self._by_size is None:
                self._by_size = {}
                for summary in self.masters:
                    self._by_size.setdefault(summary.source.size, []).append(summary)
        return self._by_size.get(source_size, [])

    @cached_property
    def masters(self) -> list[Summary]:
        """All in DEST, from the oldest on."""
        entries = self.dest.list(FILMS) if self._listing is None else self._listing.values()
        films = []
        for entry in entries:
            folder, name = posixpath.split(entry.key)
            if name == "manifest.json" and folder.startswith(f"{FILMS}/"):
                self._entries.setdefault(entry.key, entry)
                films.append(folder.removeprefix(f"{FILMS}/"))
        return sorted((each for each in self.fetch(films) if each.kind == "master"), key=lambda each: each.published)

    def checksum(self, source: FilmSource) -> str | None:
        listed, sha256 = self._cache.checksums.get(address(source), (None, None))
        return sha256 if sha256 and listed == _as_listed(source) else None

    def note_checksum(self, source: FilmSource, sha256: str) -> None:
        self._cache.checksums[address(source)] = _as_listed(source), sha256
        self._hashed = True


def _as_listed(source: FilmSource) -> str:
    return digest(source.identity, stamp(source))


def _summarise(film: str, manifest: Manifest, version: str) -> Summary:
    methods = (manifest.methods.get(shot.method or "") for shot in manifest.shots if not shot.undone)
    return Summary(
        manifest_version=version,
        film=film,
        kind=manifest.kind,
        home=manifest.home,
        derived_from=manifest.derived_from,
        published=manifest.published,
        source=manifest.source,
        recipe=manifest.recipe,
        size=manifest.video.size,
        format=manifest.video.format,
        frames=manifest.video.frame_count,
        shots=len(manifest.shots),
        edited=(manifest.film_file, manifest.edl) != (None, None),
        held=any(shot.held for shot in manifest.shots),
        oldest_method=min((method.version if method else 0 for method in methods), default=None),
        records={key: record.size if record else None for key, record in manifest.records.items()},
    )
