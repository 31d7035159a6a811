"""From SOURCE and DEST to the films that need work. No video is opened."""

import os
import posixpath
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

from reelwright.errors import ReelwrightError, StoreError, UsageError
from reelwright.job.discovery import naming
from reelwright.job.discovery.protection import lies_within, real_place, refuse_dest, refuse_overwriting
from reelwright.job.jobs import FilmJob, FilmResult, Options, Status
from reelwright.job.plan.recipe import COPY_KINDS, Describe, Recipe, describe_method, read_recipe, unreadable_recipe
from reelwright.job.records.catalogue import Catalogue
from reelwright.job.records.decisions import read_undone
from reelwright.job.records.sources import address, open_parent, same_place
from reelwright.job.records.state import FilmState
from reelwright.media import FilmSource, find_films
from reelwright.store import Store, open_store
from reelwright.store.manifest import Kind

Url = str | os.PathLike[str]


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
    catalogue.fetch(naming.output_name(name, kind) for name in choices for kind in ("master", *copies))
    names = _give_names(films, options, catalogue, copies)
    outputs = [
        naming.output_name(name, kind) for name in names if isinstance(name, str) for kind in ("master", *copies)
    ]
    refuse_overwriting(store, set(outputs) - set(choices), films, folders)

    found: list[FilmJob | FilmResult] = []
    for film, choice, name in zip(films, choices, names, strict=True):
        if isinstance(name, str):
            found.append(_judge(FilmJob(film, store, name, options), catalogue, describe))
        else:
            found.append(FilmResult(_printable(choice), _printable(address(film)), "failed", _printable(str(name))))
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
        if not found and not may_be_empty:
            raise UsageError(f"{whole.url}: there is no video and no folder of numbered frames there.")
        for film in found:
            films.setdefault(address(film), film)
    return list(films.values())


def _films_outside_dest(whole: Store, dest: Store, options: Options) -> list[FilmSource]:
    store, key = open_parent(whole.url, options.settings.storage)
    root, results = real_place(whole.url), real_place(dest.url)
    if lies_within(root, results):
        return find_films(store, key)
    exclude = [posixpath.join(key, results[len(root) :].lstrip("/"))] if lies_within(results, root) else []
    folder_of = cache(real_place)
    return [
        film
        for film in find_films(store, key, exclude)
        # A link within SOURCE may lead into DEST too.
        if film.key == key or not lies_within(folder_of(posixpath.dirname(address(film))), results)
    ]


def _give_names(
    films: Sequence[FilmSource], options: Options, catalogue: Catalogue, copies: Sequence[Kind]
) -> list[str | ReelwrightError]:
    """Owners go first, so that a newcomer cannot take the name of a film that comes later in the listing."""
    names: dict[int, str | ReelwrightError] = {}
    given: set[str] = set()
    for choose in (naming.owned_name, naming.free_name):
        for place, film in enumerate(films):
            if place in names:
                continue
            try:
                if _printable(address(film)) != address(film):
                    raise film.fault("its name is not UTF-8 text; rename it, for example with convmv")
                if name := choose(film, options.settings.output.format, catalogue, given):
                    names[place] = name
                    given.update(naming.output_name(name, kind) for kind in ("master", *copies))
            except ReelwrightError as error:
                names[place] = error
    return [names[place] for place in range(len(films))]


def _judge(job: FilmJob, catalogue: Catalogue, describe: Describe) -> FilmJob | FilmResult:
    def result(status: Status, reason: str | None) -> FilmResult:
        return FilmResult(job.film, address(job.source), status, reason)

    state = None
    try:
        state = catalogue.state(job.film)
        undone = read_undone(job.dest, job.film) if catalogue.stat(job.layout.undone) else None
        recipe = read_recipe(job, undone, describe)
        if not state and not catalogue.stat(job.layout.lease) and (finished := _finished(job, recipe, catalogue)):
            return finished
        whole = recipe.whole
    except ReelwrightError:  # the job meets it again, and leaves a record of it
        whole = unreadable_recipe(job)
    if _arriving(job):
        return result("arriving", "it was changed a moment ago, and may not be complete")
    if state and _set_aside(job, state, whole):
        return result("set_aside", state.reason)
    return job


def _finished(job: FilmJob, recipe: Recipe, catalogue: Catalogue) -> FilmResult | None:
    names = [naming.output_name(job.film, kind) for kind in recipe.keys]
    summaries = [naming.intact_output(name, catalogue, None) for name in names]
    master = summaries[0]
    if not master or [summary and summary.recipe for summary in summaries] != list(recipe.keys.values()):
        return None
    if not same_place(master.source_url, address(job.source)):
        return None
    return FilmResult(
        job.film, master.source_url, "skipped", frames=master.frames, shots=master.shots, copies=tuple(names[1:])
    )


def _arriving(job: FilmJob) -> bool:
    appears_whole = not job.source.is_sequence and job.source.store.local_path("") is None
    newest = max(entry.modified for entry in (*job.source.entries, *job.source.beside))
    # A time in the future comes from a wrong clock, not from a copy in progress.
    return not appears_whole and abs(time.time() - newest) < job.options.settle_seconds


def _set_aside(job: FilmJob, state: FilmState, recipe: str) -> bool:
    limit = job.options.max_attempts
    if limit is None or state.status != "failed" or state.recipe != recipe:
        return False
    return state.attempts >= limit or job.source.cold


def _printable(text: str) -> str:
    return text.encode(errors="backslashreplace").decode()
