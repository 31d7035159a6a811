"""Which name in DEST a source gets. A name belongs to one film in one format, and never changes."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import chain
from typing import Any, Literal

from reelwright.errors import ReelwrightError
from reelwright.job.discovery.catalogue import Catalogue, Summary
from reelwright.job.discovery.protection import real_place
from reelwright.job.jobs import FilmJob, FilmResult, Options
from reelwright.job.records.names import MOVIE_SUFFIXES, is_folder, output_name, stem_of
from reelwright.job.records.sources import address, same_place
from reelwright.media import FilmSource, probe
from reelwright.store.layout import DECISIONS, FILMS, METRICS, WORK
from reelwright.store.manifest import Kind

# So many sources of one name, from different folders, can share a DEST.
MOST_NAMESAKES = 10_000

Standing = Literal["free", "begun", "taken"]


def first_choice(source: FilmSource, format: str) -> str:
    return next(_candidates(source.names, format))


def standing(name: str, source: FilmSource, catalogue: Catalogue) -> Standing:
    """`begun` by this source, and not published yet."""
    if catalogue.summary(name):
        return "taken"
    if state := catalogue.state(name):
        if same_place(state.source, address(source)):
            return "begun"
        # A source that only ever failed has no right to the name: its mended copy may have another suffix.
        if state.replacing or (state.status == "running" and not state.abandoned):
            return "taken"
    return "free"


class Namer:
    """Each way takes a source and the masters with its content, and gives a job if it finds the name."""

    def __init__(self, catalogue: Catalogue, options: Options, copies: Sequence[Kind]) -> None:
        self._catalogue, self._options, self._copies = catalogue, options, copies
        self._format = options.settings.output.format
        self._given: set[str] = set()
        self._jobs: dict[str, FilmJob] = {}
        """By their film's first master."""
        # Owners go first, so that a newcomer cannot take the name of a film that comes later in the listing.
        self.ways = (self._in_place, self._moved, self._renamed, self._begun, self._copied, self._new)

    def _in_place(self, source: FilmSource, masters: Sequence[Summary]) -> FilmJob | None:
        here = [master for master in masters if same_place(master.source.url, address(source))]
        return self._known(source, here, masters)

    def _moved(self, source: FilmSource, masters: Sequence[Summary]) -> FilmJob | None:
        return self._known(source, [master for master in masters if master.source.name == source.name], masters)

    def _renamed(self, source: FilmSource, masters: Sequence[Summary]) -> FilmJob | None:
        return None if self._begun_name(source) else self._known(source, masters, masters)

    def _begun(self, source: FilmSource, masters: Sequence[Summary]) -> FilmJob | None:
        name = self._begun_name(source)
        return self._newcomer(source, name) if name else None

    def _copied(self, source: FilmSource, masters: Sequence[Summary]) -> FilmResult | None:
        """Another source of this run is the same film."""
        job = next(filter(None, (self._jobs.get(_home(master, masters)) for master in masters)), None)
        if not job:
            return None
        notice = f"{address(source)} is a copy of {address(job.source)}, and needs no master of its own"
        return FilmResult(job.film, address(source), "skipped", frames=masters[0].frames, notices=(notice,))

    def _new(self, source: FilmSource, masters: Sequence[Summary]) -> FilmJob:
        format = self._format_for(source)
        if self._options.replace:
            for other in reversed(self._earlier_films(source)):
                if other.film not in self._given and _suffix(other.format) == _suffix(format):
                    return self._give(source, other.film, overwrites=other.source.sha256)
        return self._newcomer(source, self._free(source, _candidates(source.names, format)))

    def _known(self, source: FilmSource, near: Sequence[Summary], masters: Sequence[Summary]) -> FilmJob | None:
        near = [
            master for master in near if _home(master, masters) not in self._jobs and master.film not in self._given
        ]
        if not near:
            return None
        # Format 1 linked no masters, so those of one source count as one film too.
        homes = {_home(each, masters) for each in near if each.source.url == near[0].source.url}
        family = [each for each in masters if _home(each, masters) in homes]
        format = self._format if any(each.format == self._format for each in family) else self._format_for(source)
        same = next((each for each in family if each.format == format), None)
        if not same and self._options.replace:
            same = next((each for each in family if _suffix(each.format) == _suffix(format)), None)
        home = _home(same or family[0], masters)
        stems = stem_of(home), f"{stem_of(home)}-{format}"
        name = same.film if same else self._free(source, _candidates(stems, format))
        known, notices = same or near[0], []
        if moved := not same_place(known.source.url, address(source)):
            notices.append(f"{address(source)} is the same film as {known.source.url}")
        alone = not any(entry.key.lower().endswith((".toml", ".edl")) for entry in source.beside)
        if not same and name != (usual := next(_candidates(stems, format))):
            notices.append(f"{usual} exists and stays, so the {format} master is {name}")
        job = self._give(
            source,
            name,
            home=None if home == name else home,
            sha256=known.source.sha256,
            left_files_behind=known.edited and alone and (moved or known.source.left_files_behind),
            notices=tuple(notices),
        )
        self._jobs |= {_home(master, masters): job for master in family}
        return job

    def _newcomer(self, source: FilmSource, name: str) -> FilmJob:
        notices = []
        if earlier := self._earlier_films(source):
            notices.append(
                f"another film lay at {address(source)} before; its master {earlier[-1].film} stays, "
                f"and this one's is {name} (--replace overwrites instead)"
            )
        elif name != (usual := first_choice(source, self._format)) and self._catalogue.summary(usual):
            notices.append(f"{usual} is the master of another film, so this one's is {name}")
        return self._give(source, name, notices=tuple(notices))

    def _give(self, source: FilmSource, name: str, **facts: Any) -> FilmJob:
        self._given.update(output_name(name, kind) for kind in ("master", *self._copies))
        return FilmJob(source, self._catalogue.dest, name, self._options, **facts)

    def _earlier_films(self, source: FilmSource) -> list[Summary]:
        return self._by_place.get(real_place(address(source)), [])

    @cached_property
    def _by_place(self) -> dict[str, list[Summary]]:
        places: dict[str, list[Summary]] = {}
        for master in self._catalogue.masters:
            places.setdefault(real_place(master.source.url), []).append(master)
        return places

    def _begun_name(self, source: FilmSource) -> str | None:
        for format in dict.fromkeys([self._format, *(["exr"] if _may_float(source, self._format) else [])]):
            for place, name in enumerate(_candidates(source.names, format)):
                found = standing(name, source, self._catalogue)
                if found == "begun" and name not in self._given:
                    return name
                if found == "free" and place + 1 >= len(source.names):
                    break
        return None

    def _free(self, source: FilmSource, names: Iterable[str]) -> str:
        for name in names:
            if name.startswith(tuple(f"{folder}/" for folder in (FILMS, METRICS, WORK, DECISIONS))):
                raise source.fault(f"its master would lie among DEST's own records, at {name}; rename its folder")
            if name not in self._given and standing(name, source, self._catalogue) != "taken":
                return name
        raise source.fault(f"{MOST_NAMESAKES:,} other sources in this DEST have its name; rename it")

    def _format_for(self, source: FilmSource) -> str:
        """FFV1 cannot hold floating-point samples."""
        if not _may_float(source, self._format):
            return self._format
        floats = source.files[0].key.lower().endswith(".exr")
        with suppress(ReelwrightError):  # it is met again, and recorded, when the film's turn comes
            floats = floats or probe(source.part(range(1))).format.floating
        return "exr" if floats else self._format


def _home(master: Summary, masters: Sequence[Summary]) -> str:
    """A first master may since have been removed, or overwritten with another film."""
    return master.home if master.home and any(each.film == master.home for each in masters) else master.film


def _suffix(format: str) -> str:
    return MOVIE_SUFFIXES.get(format, "")


def _candidates(stems: Sequence[str], format: str) -> Iterator[str]:
    numbered = (f"{stems[-1]}.{number}" for number in range(2, MOST_NAMESAKES))
    for stem in chain(stems, numbered):
        # A folder called `b.mov` would pass for a file.
        yield stem + _suffix(format) if _suffix(format) or is_folder(stem) else f"{stem}.frames"


def _may_float(source: FilmSource, format: str) -> bool:
    return format == "ffv1" and source.files[0].key.lower().endswith((".exr", ".tif", ".tiff"))
