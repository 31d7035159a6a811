"""What a run would do and cost, without writing to DEST."""

import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

from reelwright.errors import ReelwrightError
from reelwright.job.discovery.catalogue import Catalogue
from reelwright.job.discovery.completion import finished, intact_output
from reelwright.job.jobs import FilmJob
from reelwright.job.local import single_threaded_kernels, worker_devices
from reelwright.job.plan import changes
from reelwright.job.plan.keeping import kept_shots, published
from reelwright.job.plan.outline import Outline, outline_master
from reelwright.job.plan.pieces import divide
from reelwright.job.plan.recipe import Recipe, read_recipe
from reelwright.job.process.cores import usable_cores
from reelwright.job.process.devices import DeviceKind, local_device
from reelwright.job.records.decisions import read_decisions
from reelwright.job.records.names import output_name
from reelwright.job.records.scan import Scan
from reelwright.job.records.sources import address
from reelwright.job.runner import Worker
from reelwright.job.sampling import Cost, sample_cost
from reelwright.job.steps.scanning import ProbeTask, gather_scan, stored_scan
from reelwright.media import probe
from reelwright.store import open_store
from reelwright.store.manifest import read_manifest

# Finding the shots means decoding a film. A dry run does that for this many bytes of sources, a few minutes' work.
SCANNED_BYTES = 2 << 30
SAMPLED_FILMS = 3
NIGHT_HOURS = 10


@dataclass(frozen=True)
class PlannedChunk:
    first_frame: int
    frame_count: int
    halo_frames: int


@dataclass(frozen=True)
class FilmEstimate:
    film: str
    source: str
    source_bytes: int
    frames: int | None = None
    """None for a film that was not opened, whose cost is then judged by its size."""
    width: int | None = None
    height: int | None = None
    cuts: tuple[int, ...] | None = None
    """The first frame of each shot but the first. None for a film that was not scanned."""
    repeated_frames: int = 0
    chunks: tuple[PlannedChunk, ...] = ()
    """Those of the master that are still to do."""
    copies: tuple[str, ...] = ()
    reason: str | None = None
    """Why it would fail."""
    replaces: tuple[str, ...] = ()
    """In words, what is published and would get other pixels."""
    notices: tuple[str, ...] = ()


@dataclass(frozen=True)
class Estimate:
    films: tuple[FilmEstimate, ...]
    workers: int
    hours: float
    """With that many workers, each as fast as one on this machine."""
    storage_bytes: int
    sampled_frames: int
    film_hours_a_night: float = 0.0
    """Of film like the sampled one, in `NIGHT_HOURS`."""
    cores_for_real_time: float = 0.0
    """For all but the stages: what a GPU needs beside it to restore such film as fast as it plays."""


def estimate(jobs: Sequence[FilmJob], workers: int | None = None, device: DeviceKind | None = None) -> Estimate:
    device = device or local_device(jobs[0].options.settings.cluster.device if jobs else "cpu")
    devices = worker_devices(device, workers)
    worker, budget = Worker(devices[0]), SCANNED_BYTES
    films, samples = [], list[Cost]()
    sampled = set(sorted(range(len(jobs)), key=lambda place: -jobs[place].source.size)[:SAMPLED_FILMS])
    with single_threaded_kernels():
        for place, job in enumerate(jobs):
            film = FilmEstimate(job.film, address(job.source), job.source.size)
            try:
                intact_output(job.film, catalogue := Catalogue(job.dest), catalogue.state(job.film))
                recipe = read_recipe(job, read_decisions(job.dest, job.first_master, job.sha256 or ""))
                scan = stored_scan(job, recipe.conceals)
                if not scan and job.source.size <= budget:
                    budget -= job.source.size
                    scan = _scan_aside(job, recipe.conceals, usable_cores())
                film = replace(film, copies=tuple(output_name(job.film, kind) for kind in recipe.keys)[1:])
                outline = outline_master(job, recipe, scan, device) if scan else None
                film = _with_changes(film, job, recipe, outline, catalogue)
                film = _with_plan(film, outline, len(devices)) if outline else film
                if place in sampled or not samples:
                    info = scan.info if scan else probe(job.source, job.options.frame_rate, conceal=recipe.conceals)
                    film = replace(film, frames=info.count, width=info.width, height=info.height)
                    samples.append(sample_cost(job, recipe, info, worker))
            except ReelwrightError as error:
                film = replace(film, reason=str(error))
            films.append(film)
    return _extrapolate(films, samples, len(devices))


def _scan_aside(job: FilmJob, conceal: bool, threads: int) -> Scan:
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(threads) as pool:
        aside = replace(job, dest=open_store(scratch))
        plan = ProbeTask(aside, conceal, threads)(Worker())
        list(pool.map(lambda task: task(Worker()), plan.tasks))
        return gather_scan(aside, plan)


def _with_changes(
    film: FilmEstimate, job: FilmJob, recipe: Recipe, outline: Outline | None, catalogue: Catalogue
) -> FilmEstimate:
    earlier, notices, replaced = read_manifest(job.dest, job.film), list(job.notices), None
    if earlier and outline:
        replaced = changes.replacement(earlier, outline.plan)
        notices += changes.held_notice(outline.plan.shots)
    elif earlier and job.overwrites:
        replaced = changes.other_film(earlier)
    elif earlier:  # without a scan, all that is not sure to stay
        kept = kept_shots(job, recipe, published(job.dest, job.film, job.sha256), None)
        replaced = changes.changed_shots(earlier, {each.shot.key for each in kept})
    replaces = [replaced] if replaced else []
    for kind in recipe.copies:
        if catalogue.summary(name := output_name(job.film, kind)) and (
            replaced or not finished(job, recipe, kind, catalogue, None)
        ):
            replaces.append(name)
    return replace(film, replaces=tuple(replaces), notices=tuple(notices))


def _with_plan(film: FilmEstimate, outline: Outline, workers: int) -> FilmEstimate:
    info, chunks = outline.plan.info, [chunk for chunk, _ in divide(outline, workers)[1]]
    return replace(
        film,
        frames=info.count,
        width=info.width,
        height=info.height,
        cuts=tuple(shot.frames.start for shot in outline.shots[1:]),
        repeated_frames=sum(len(shot.frames) - shot.picture_count for shot in outline.shots),
        chunks=tuple(PlannedChunk(c.frames.start, len(c.frames), len(c.read) - len(c.frames)) for c in chunks),
    )


def _extrapolate(films: Sequence[FilmEstimate], samples: Sequence[Cost], workers: int) -> Estimate:
    """Cost goes with the number of pixels, and the pixels of an unopened film with its size."""
    opened = [film for film in films if film.frames and not film.reason]
    seconds = size = 0.0
    if sampled_pixels := sum(cost.pixels for cost in samples):
        pixels_per_byte = sum(map(_pixels, opened)) / max(sum(film.source_bytes for film in opened), 1)
        for film in (film for film in films if not film.reason):
            scale = (_pixels(film) or film.source_bytes * pixels_per_byte) / sampled_pixels
            left = 1.0 if film.cuts is None else sum(chunk.frame_count for chunk in film.chunks) / (film.frames or 1)
            seconds += scale * sum(cost.master_seconds * left + cost.other_seconds for cost in samples)
            size += scale * sum(cost.size for cost in samples)
    frames, playing = sum(cost.frames for cost in samples), sum(cost.playing_seconds for cost in samples)
    whole = Estimate(tuple(films), workers, seconds / workers / 3600, round(size), frames)
    if not playing:
        return whole
    spent = sum(cost.master_seconds + cost.other_seconds for cost in samples)
    bare = sum(cost.bare_seconds for cost in samples)
    return replace(
        whole, film_hours_a_night=NIGHT_HOURS * workers * playing / spent, cores_for_real_time=bare / playing
    )


def _pixels(film: FilmEstimate) -> int:
    return (film.frames or 0) * (film.width or 0) * (film.height or 0)
