"""What DEST holds, from one listing and a cache of the manifests, so that finished films cost next to nothing."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import datetime

from reelwright.errors import FilmError, StoreError
from reelwright.job.records.state import PARALLEL_READS, FilmState, read_state
from reelwright.store.base import Entry, Store
from reelwright.store.layout import CATALOGUE, Layout
from reelwright.store.manifest import Document, Kind, Manifest, Record

# For fewer films than this, asking for each key is cheaper than listing a DEST of unknown size.
LISTING_PAYS_FROM = 32


class Summary(Record):
    """The little of a manifest that decides whether its film is finished."""

    manifest_version: str
    kind: Kind
    published: datetime
    source_url: str
    source_name: str
    source_identity: str
    recipe: str
    size: int
    format: str
    frames: int
    shots: int


class Summaries(Document):
    films: dict[str, Summary]


class Catalogue:
    def __init__(self, dest: Store, films_wanted: int = 1) -> None:
        self.dest = dest
        self._listing: dict[str, Entry] | None = None
        self._entries: dict[str, Entry | None] = {}
        self._folders: dict[str, list[Entry]] = {}
        self._summaries: dict[str, Summary] = {}
        self._learned = False
        if films_wanted >= LISTING_PAYS_FROM:
            self._listing = {entry.key: entry for entry in dest.list()}
            for entry in self._listing.values():
                self._folders.setdefault(entry.key.rpartition("/")[0], []).append(entry)
            with suppress(FilmError):  # a cache that cannot be read is made again
                cached = Summaries.load(dest, CATALOGUE)
                self._summaries = dict(cached[0].films) if cached else {}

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
            return None
        known = self._summaries.get(film)
        if known and known.manifest_version == entry.version:
            return known
        found = Manifest.load(self.dest, entry.key)
        if found is None:
            return None
        self._summaries[film] = _summarise(*found)
        self._learned = True
        return self._summaries[film]

    def fetch(self, films: Iterable[str]) -> None:
        """Read side by side the manifests that the cache lacks. Their faults are met again, film by film."""

        def attempt(film: str) -> None:
            with suppress(FilmError):
                self.summary(film)

        if self._listing is not None:
            with ThreadPoolExecutor(PARALLEL_READS) as pool:
                list(pool.map(attempt, [film for film in films if film not in self._summaries]))

    def save(self) -> None:
        if self._learned and self._listing is not None:
            current = {film: summary for film, summary in self._summaries.items() if self.stat(Layout(film).manifest)}
            with suppress(StoreError):
                self.dest.write(CATALOGUE, Summaries(films=current).to_bytes())


def _summarise(manifest: Manifest, version: str) -> Summary:
    return Summary(
        manifest_version=version,
        kind=manifest.kind,
        published=manifest.published,
        source_url=manifest.source.url,
        source_name=manifest.source.name,
        source_identity=manifest.source.identity,
        recipe=manifest.recipe,
        size=manifest.video.size,
        format=manifest.video.format,
        frames=manifest.video.frame_count,
        shots=len(manifest.shots),
    )
