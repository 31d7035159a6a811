"""Times every step on a few frames from the middle of a film."""

import hashlib
import tempfile
import time
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from reelwright.job.jobs import FilmJob
from reelwright.job.plan.output import output_for
from reelwright.job.plan.recipe import Recipe
from reelwright.job.plan.treatment import Treatment
from reelwright.job.runner import Worker
from reelwright.job.steps.chunk import ChunkTask
from reelwright.job.steps.spool import Spool, is_worth_keeping
from reelwright.media import FilmInfo, plan_output, read_frames
from reelwright.settings import Settings, load_settings
from reelwright.shots.finding import derived_shot, find_shots
from reelwright.shots.plan import plan_chunks
from reelwright.shots.survey import survey
from reelwright.store import open_store
from reelwright.store.base import Store
from reelwright.store.manifest import Kind

SAMPLE_FRAMES = 48
SAMPLE_SECONDS = 10
# The first frames load the weights and fill caches, so they are timed apart.
WARM_UP_FRAMES = 3


@dataclass(frozen=True)
class Cost:
    frames: int
    pixels: int
    playing_seconds: float
    master_seconds: float
    """For the master's chunks."""
    other_seconds: float
    """For the source's checksum, the scan, the copies and the joins."""
    bare_seconds: float
    """For the whole master with every stage off."""
    size: int


def sample_cost(job: FilmJob, recipe: Recipe, info: FilmInfo, worker: Worker) -> Cost:
    def cost_of(count: int) -> Cost:
        with tempfile.TemporaryDirectory() as scratch:
            return _cost_of(job, recipe, info, min(count, info.count), worker, Path(scratch))

    cost_of(WARM_UP_FRAMES)
    first = cost_of(WARM_UP_FRAMES)
    affordable = int(SAMPLE_SECONDS * first.frames / (first.master_seconds + first.other_seconds))
    return cost_of(min(affordable, SAMPLE_FRAMES)) if affordable > first.frames else first


def _cost_of(job: FilmJob, recipe: Recipe, info: FilmInfo, count: int, worker: Worker, scratch: Path) -> Cost:
    """The frames are restored as a film of their own, so that no halo is timed."""
    settings, start = recipe.film.settings, (info.count - count) // 2
    frames, store, began = range(start, start + count), open_store(scratch / "out"), time.perf_counter()
    spool = Spool("spool", settings.storage.spool_gb * 1e9, scratch) if is_worth_keeping(job.source, info) else None
    hashlib.sha256(bytes(job.source.size * count // info.count))
    decoded = read_frames(job.source, info, frames)
    taken = survey(spool.keep(decoded, info, frames) if spool else decoded, info.format)
    found = find_shots(taken, info.format, info.rate, info.field_order, settings.scan)
    shots = [replace(shot, frames=range(shot.frames.start + start, shot.frames.stop + start)) for shot in found]
    scan_seconds = time.perf_counter() - began

    def chunk_seconds(kind: Kind, stages: Settings, key: str) -> float:
        own = shots if kind == "master" else [derived_shot(shot, info.rate, info.field_order) for shot in shots]
        (chunk,), mask = plan_chunks(own, 0, count), plan_output("mask", info) if kind == "master" else None
        treatments, output = (
            tuple(Treatment(kind, stages, shot.frames) for shot in own),
            output_for(kind, info, settings),
        )
        kept = spool if kind == "master" else None
        return _timed(lambda: ChunkTask(chunk, treatments, job.source, info, output, mask, store, key, kept)(worker))

    master_seconds, *copies = (chunk_seconds(kind, settings, kind) for kind in recipe.keys)
    size, join_seconds = sum(entry.size for entry in store.list()), _timed(lambda: _as_a_join(store))
    bare_seconds = scan_seconds + chunk_seconds("master", load_settings("copy"), "bare") + join_seconds
    other_seconds, pixels = scan_seconds + sum(copies) + join_seconds, count * info.width * info.height
    return Cost(count, pixels, float(count / info.rate), master_seconds, other_seconds, bare_seconds, size)


def _as_a_join(store: Store) -> None:
    """Each byte is checked. A movie's are then written again, read back and hashed."""
    for key in [entry.key for entry in store.list()]:
        zlib.crc32(data := store.read(key)[0])
        if "/" not in key:
            store.write(key, data)
            hashlib.sha256(store.read(key)[0])


def _timed(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began
