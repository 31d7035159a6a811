"""From SOURCE and DEST to the films that need work. No video is decoded."""

import logging
import os
import posixpath
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial

from reelwright.errors import ReelwrightError, StoreError, UsageError
from reelwright.job.discovery import naming
from reelwright.job.discovery.catalogue import Catalogue, Summary
from reelwright.job.discovery.completion import finished, sparing_the_restoration, still_held
from reelwright.job.discovery.protection import lies_within, real_place, refuse_dest, refuse_overwriting
from reelwright.job.discovery.recognition import masters_of
from reelwright.job.jobs import FilmJob, FilmResult, Options, Status
from reelwright.job.plan.method import COPY_KINDS, Describe, describe_method
from reelwright.job.plan.recipe import Recipe, attempt_key, read_recipe
from reelwright.job.records.decisions import Decisions, read_decisions
from reelwright.job.records.names import output_name
from reelwright.job.records.sources import address, in_place, open_parent
from reelwright.job.records.state import PARALLEL_READS, FilmState
from reelwright.media import FilmSource, Listing, list_films
from reelwright.store import Store, open_store
from reelwright.store.layout import Layout
from reelwright.store.manifest import Kind

Url = str | os.PathLike[str]

MOST_NOTICES = 50

log = logging.getLogger(__name__)


def find_jobs(
    sources: Sequence[Url], dest: Url, options: Options, may_be_empty: bool = False
) -> list[FilmJob | FilmResult]:
    """A job for each film that needs work, and a result for each that is finished, refused or has to wait."""
    describe = cache(describe_method)
    describe("master", options.settings)
    copies = [kind for kind in COPY_KINDS if describe(kind, options.settings).stage_count]
    store = open_store(dest, options.settings.storage)
    films = _list_sources(sources, store, options, may_be_empty)
    choices = [naming.first_choice(film, options.settings.output.format) for film in films]
    folders = [real_place(open_store(url).url) for url in sources]
    refuse_overwriting(store, choices, films, folders)

    catalogue = Catalogue(store, len(films))
    catalogue.load()
    catalogue.fetch(output_name(name, kind) for name in choices for kind in ("master", *copies))
    named = _give_names(films, choices, options, catalogue, copies)
    jobs = [job for job in named if isinstance(job, FilmJob)]
    outputs = {output_name(job.film, kind) for job in jobs for kind in ("master", *copies)}
    refuse_overwriting(store, outputs - set(choices), films, folders)

    found = [_judge(job, catalogue, describe) if isinstance(job, FilmJob) else job for job in named]
    if not options.dry_run:
        catalogue.save()
    total = max(sum(job.source.size for job in found if isinstance(job, FilmJob)), 1)
    return [replace(job, share=job.source.size / total) if isinstance(job, FilmJob) else job for job in found]


def _list_sources(urls: Sequence[Url], dest: Store, options: Options, may_be_empty: bool) -> list[FilmSource]:
    given = [open_store(url, options.settings.storage) for url in urls]
    refuse_dest(dest, given)
    try:
        for store in (*given, dest):
            store.check()
    except StoreError as error:
        raise UsageError(str(error)) from error
    films: dict[str, FilmSource] = {}
    for whole in given:
        path = whole.local_path("")
        if path and not path.exists():
            raise UsageError(f"{whole.url}: there is no such file or folder.")
        found = _films_outside_dest(whole, dest, options)
        if not found.films and not may_be_empty:
            nothing = f"{whole.url}: there is no video and no folder of numbered frames there."
            raise UsageError(" ".join([nothing, *found.notices[:MOST_NOTICES]]))
        for notice in found.notices[:MOST_NOTICES]:
            log.warning("Notice: %s", "".join(each if each.isprintable() else ascii(each)[1:-1] for each in notice))
        if len(found.notices) > MOST_NOTICES:
            log.warning("And %d more notices about %s.", len(found.notices) - MOST_NOTICES, whole.url)
        for film in found.films:
            films.setdefault(address(film), film)
    return list(films.values())


def _films_outside_dest(whole: Store, dest: Store, options: Options) -> Listing:
    store, key = open_parent(whole.url, options.settings.storage)
    root, results = real_place(whole.url), real_place(dest.url)
    if lies_within(root, results):
        return list_films(store, key)
    exclude = [posixpath.join(key, results[len(root) :].lstrip("/"))] if lies_within(results, root) else []
    folder_of, listing = cache(real_place), list_films(store, key, exclude)
    listing.films = [
        film
        for film in listing.films
        # A link within SOURCE may lead into DEST too.
        if film.key == key or not lies_within(folder_of(posixpath.dirname(address(film))), results)
    ]
    return listing


def _give_names(
    films: list[FilmSource], choices: Sequence[str], options: Options, catalogue: Catalogue, copies: Sequence[Kind]
) -> list[FilmJob | FilmResult]:
    named: dict[int, FilmJob | FilmResult] = {}

    @contextmanager
    def failing_alone(place: int) -> Iterator[None]:
        try:
            yield
        except ReelwrightError as error:
            name, source, reason = map(_printable, (choices[place], address(films[place]), str(error)))
            named[place] = FilmResult(name, source, "failed", reason)

    def recognise(place: int) -> list[Summary]:
        film = films[place]
        with failing_alone(place):
            if _printable(address(film)) != address(film):
                raise film.fault("its name is not UTF-8 text; rename it, for example with convmv")
            find = partial(
                masters_of, usual_name=choices[place], format=options.settings.output.format, catalogue=catalogue
            )
            found = find(film, may_read=not _arriving(film, options))
            if not found and film.sound and not options.replace:
                # The first release overlooked some sound files, and an upgrade must not redo its films.
                mute = replace(film, sound=())
                if found := [
                    each for each in find(mute, may_read=not _arriving(film, options)) if each.oldest_method == 0
                ]:
                    log.warning(
                        "Notice: %s is mute; --replace adds the sound that lies beside its source", found[0].film
                    )
                    films[place] = mute
            return found
        return []

    with ThreadPoolExecutor(PARALLEL_READS) as pool:
        masters = list(pool.map(recognise, range(len(films))))
    for way in naming.Namer(catalogue, options, copies).ways:
        for place in sorted(range(len(films)) - named.keys()):
            with failing_alone(place):
                if found := way(films[place], masters[place]):
                    named[place] = found
    return [named[place] for place in range(len(films))]


def _judge(job: FilmJob, catalogue: Catalogue, describe: Describe) -> FilmJob | FilmResult:
    def result(status: Status, reason: str | None) -> FilmResult:
        return FilmResult(job.film, address(job.source), status, reason)

    state = recipe = None
    try:
        state, home = catalogue.state(job.film), Layout(job.first_master)
        decisions = Decisions()
        if job.sha256 and (catalogue.stat(home.undone) or catalogue.stat(home.boxes)):
            decisions = read_decisions(job.dest, job.first_master, job.sha256)
        recipe = read_recipe(job, decisions, describe)
        if (spared := sparing_the_restoration(job, recipe, describe)) is not job:
            job, recipe = spared, read_recipe(spared, decisions, describe)
        if not state and not catalogue.stat(job.layout.lease) and (skipped := _skipped(job, recipe, catalogue)):
            return skipped
    except ReelwrightError:  # the job meets it again, and leaves a record of it
        pass
    if _arriving(job.source, job.options):
        return result("arriving", "it was changed a moment ago, and may not be complete")
    if state and _set_aside(job, state, attempt_key(job, recipe)):
        return result("set_aside", state.reason)
    return job


def _skipped(job: FilmJob, recipe: Recipe, catalogue: Catalogue) -> FilmResult | None:
    master, *copies = (finished(job, recipe, kind, catalogue, None) for kind in recipe.keys)
    if not master or not all(copies) or not in_place(job.source, master.source):
        return None
    return FilmResult(
        job.film,
        master.source.url,
        "skipped",
        frames=master.frames,
        shots=master.shots,
        copies=tuple(copy.film for copy in copies if copy),
        notices=(*job.notices, *(still_held(job) if master.held else ())),
    )


def _arriving(source: FilmSource, options: Options) -> bool:
    appears_whole = not source.is_sequence and source.store.local_path("") is None
    newest = max(entry.modified for entry in (*source.entries, *source.beside))
    # A time in the future comes from a wrong clock, not from a copy in progress.
    return not appears_whole and abs(time.time() - newest) < options.settle_seconds


def _set_aside(job: FilmJob, state: FilmState, recipe: str) -> bool:
    limit = job.options.max_attempts
    if limit is None or state.status != "failed" or state.recipe != recipe:
        return False
    return state.attempts >= limit or job.source.cold


def _printable(text: str) -> str:
    return text.encode(errors="backslashreplace").decode()
