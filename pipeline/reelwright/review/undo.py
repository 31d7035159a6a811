"""Carries a film's decisions out, in every format that it is published in."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

from reelwright.errors import FilmError, ReelwrightError
from reelwright.job.inline import run_inline
from reelwright.job.jobs import FilmJob, FilmResult, Options
from reelwright.job.plan.keeping import Published
from reelwright.job.plan.method import COPY_KINDS
from reelwright.job.plan.recipe import as_published, settings_of
from reelwright.job.process.devices import cuda_fault, has_gpu
from reelwright.job.records import fixity
from reelwright.job.records.decisions import change_boxes, change_undone, decisions_in_force
from reelwright.job.records.names import output_name
from reelwright.job.records.sources import source_of, untouched
from reelwright.job.records.spans import without
from reelwright.job.records.state import read_state
from reelwright.media import FilmSource
from reelwright.quality import schemas
from reelwright.review import verdicts
from reelwright.review.decisions import films_with_decisions, pending, repair_boxes, shot_frames
from reelwright.review.films import find_master, formats_of, nothing_published, published_films
from reelwright.settings import Settings
from reelwright.store import Store, open_store
from reelwright.store.layout import Layout
from reelwright.store.manifest import Manifest, read_manifest


def apply_decisions(
    dest: Store, film: str, shots_to_undo: Sequence[int] = (), repairs: Collection[str] = (), workers: int | None = None
) -> FilmResult:
    """Those that are stored, and these. No other pixel changes. If it fails, these are not stored."""
    named = find_master(dest, film)
    home, sha256 = named.first_master, named.source.sha256
    spans, boxes = shot_frames(named, shots_to_undo), repair_boxes(dest, named, repairs)
    masters = [each for each in formats_of(dest, named) if each.film == named.film or Published(dest, each).there]
    source = _unchanged_source(masters)
    jobs = [_job(dest, source, master) for master in masters]
    store = jobs[0].dest
    spans = list(without(spans, decisions_in_force(store, home).undone))
    change_undone(store, home, sha256, add=spans)
    change_boxes(store, home, sha256, add=boxes)
    results = {}
    for job in jobs:
        (results[job.film],) = run_inline([job], workers, "cuda" if has_gpu() and not cuda_fault() else "cpu")
        if not results[job.film].done:
            if job is jobs[0] and _is_untouched(store, masters[0]):
                change_undone(store, home, sha256, remove=spans)
                change_boxes(store, home, sha256, remove=[box.id for box in boxes])
            raise FilmError(results[job.film].reason or f"{job.film} could not be published again")
    return results[named.film]


def undo_rejected(dest: Store, workers: int | None = None) -> Iterator[tuple[FilmResult, list[int]]]:
    """Each film with rejected shots or waiting decisions, and those shots. One that fails stops no other."""
    dest.check()
    if not published_films(dest):
        raise nothing_published(dest)
    rejecting, boxed = set(verdicts.films_with_rejections(dest)), set(films_with_decisions(dest))
    for film in sorted(rejecting | boxed):
        key, shots = Layout(film).metrics("shots"), list[int]()
        try:
            if film in rejecting:
                table = schemas.decode(dest.read(key)[0], schemas.SHOTS, dest.locate(key))
                shots = verdicts.rejected_shots(dest, film, table)
            if shots or (dest.stat(Layout(film).manifest) and pending(dest, film)):
                yield apply_decisions(dest, film, shots, workers=workers), shots
        except ReelwrightError as error:
            yield FilmResult(film, "", "failed", str(error)), shots


def _is_untouched(dest: Store, master: Manifest) -> bool:
    """Once a join has begun, only finishing it makes master, mask and logs agree again."""
    state, now = read_state(dest, Layout(master.film).state), read_manifest(dest, master.film)
    return bool(now and now.run_id == master.run_id) and not (
        state and state.interrupted(master.film, master.published)
    )


def _job(dest: Store, source: FilmSource, master: Manifest) -> FilmJob:
    settings = _settings_with_copies(dest, master)
    store = open_store(dest.url, settings.storage)
    job = FilmJob(source, store, master.film, Options(settings), home=master.home, sha256=master.source.sha256)
    return as_published(job, master)


def _settings_with_copies(dest: Store, master: Manifest) -> Settings:
    """The master's own, and for each copy those of the run that made it."""
    own = settings_of(master)
    tables = {"access": Settings().access, "enhance": Settings().enhance, "output": own.output}
    for kind in COPY_KINDS:
        copy = read_manifest(dest, output_name(master.film, kind))
        if copy and copy.derived_from == master.film:
            made = settings_of(copy)
            output = made.output.model_copy(update={"format": own.output.format})
            tables |= {"access": made.access, "output": output} if kind == "access" else {"enhance": made.enhance}
    return own.model_copy(update=tables)


def _unchanged_source(masters: Sequence[Manifest]) -> FilmSource:
    """Where any of the film's masters last saw it."""
    faults = []
    for master in masters:
        try:
            source = replace(source_of(master, settings_of(master).storage), names=(master.source.name,))
            if untouched(source, master.source, master.published) or fixity.hash_source(source) == master.source.sha256:
                return source
            raise source.fault(f"it has changed since {master.film} was made; put the old one back")
        except FilmError as fault:
            faults.append(fault)
    raise faults[0]
