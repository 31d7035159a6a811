"""One film from start to end. The same steps serve every engine; only the runner differs."""

import logging
import threading
import time
import uuid
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime

from reelwright.errors import FilmError, ReelwrightError, StoreError
from reelwright.job.discovery import naming
from reelwright.job.jobs import FilmJob, FilmResult, Status
from reelwright.job.plan.output import Plan
from reelwright.job.plan.pieces import PlanTask
from reelwright.job.plan.recipe import COPY_KINDS, Recipe, read_recipe, unreadable_recipe
from reelwright.job.records.catalogue import Catalogue
from reelwright.job.records.decisions import read_undone
from reelwright.job.records.sources import address, confirm_unchanged, same_place
from reelwright.job.records.tracking import Tracker
from reelwright.job.runner import Result, Runner, Step, Stopped, Task
from reelwright.job.steps.chunk import LEDGER, ChunkTask
from reelwright.job.steps.joining import JoinTask
from reelwright.job.steps.publishing import PublishTask, Stored, ingredients
from reelwright.job.steps.scanning import LostScanError, ProbeTask, ScanPlan
from reelwright.job.steps.spool import Spool
from reelwright.media import SegmentError
from reelwright.quality import logs, schemas
from reelwright.store.base import ConflictError, MissingError, Store
from reelwright.store.layout import TABLES, Layout
from reelwright.store.lease import BusyError, Lease, LeaseLostError
from reelwright.store.manifest import Kind, Manifest, NewerFormatError, read_manifest

LEASE_POLL_SECONDS = 1.0

log = logging.getLogger(__name__)


def restore_film(job: FilmJob, runner: Runner, wait: bool = False) -> FilmResult:
    """Make the master and its copies, unless they exist. A fault of the film is its result, and is never raised."""
    began = time.monotonic()
    while True:
        try:
            if runner.stopping():
                return _ended(job, "stopped")
            with Lease(job.dest, job.layout.lease, job.options.settings.storage.lease_s) as lease:
                result = _HeldFilm(job, runner, lease).restore()
        except (BusyError, LeaseLostError) as error:
            result = _ended(job, "busy", str(error))
        except ReelwrightError as error:
            result = _ended(job, "failed", str(error))
        if result.status != "busy" or not wait:
            return replace(result, seconds=time.monotonic() - began)
        time.sleep(LEASE_POLL_SECONDS)


def _ended(job: FilmJob, status: Status, reason: str | None = None) -> FilmResult:
    return FilmResult(job.film, address(job.source), status, reason)


class _HeldFilm:
    """A film while this run has its lease."""

    def __init__(self, job: FilmJob, runner: Runner, lease: Lease) -> None:
        self._job, self._runner, self._lease = job, runner, lease
        self._scan: ScanPlan | None = None
        self._spool = Spool(runner.spool / uuid.uuid4().hex) if runner.spool else None
        self._frames_restored = 0
        self._published = False
        if naming.standing(job.film, job.source, Catalogue(job.dest)) == "taken":
            raise job.source.fault(f"another source has just taken the name {job.film}; run again to get the next one")
        self._tracker = Tracker(job.dest, job.film, address(job.source), job.options.run_id, runner.frames_done)

    def restore(self) -> FilmResult:
        job = self._job
        whole = unreadable_recipe(job)
        try:
            recipe = read_recipe(job, read_undone(job.dest, job.film))
            whole = recipe.whole
            with self._tracker.running(whole, self._lease.claim):
                master, *copies = [self._make(recipe, kind) for kind in recipe.keys]
                if self._tracker.earlier:
                    self._drop_unfinished_copies([kind for kind in COPY_KINDS if kind not in recipe.keys])
        except Stopped:
            with suppress(StoreError):
                self._lease.confirm()
                self._tracker.store(status="stopped")
            return _ended(job, "stopped")
        except LeaseLostError:
            raise
        except Exception as error:
            return self._fail(whole, error)
        finally:
            if self._spool:
                self._spool.remove()
        job.dest.delete([job.layout.state])
        frames = master.video.frame_count
        return FilmResult(
            job.film,
            master.source.url,
            "restored" if self._published else "skipped",
            frames=frames,
            frames_reused=max(frames - self._frames_restored, 0),
            shots=len(master.shots),
            copies=tuple(copy.film for copy in copies),
            notices=tuple(notice for each in (master, *copies) for notice in each.notices),
        )

    def _make(self, recipe: Recipe, kind: Kind) -> Manifest:
        job, layout = self._job, Layout(naming.output_name(self._job.film, kind))
        catalogue = Catalogue(job.dest)
        if kind != "master" and naming.standing(layout.film, job.source, catalogue, kind) == "taken":
            raise FilmError(f"{job.dest.locate(layout.film)} belongs to another source; rename one of the two")
        intact = naming.intact_output(layout.film, catalogue, self._tracker.state)
        stored = Manifest.load(job.dest, layout.manifest)
        if self._tracker.earlier:
            for key in (layout.film, layout.folder, layout.checkpoints, *map(layout.metrics, TABLES)):
                job.dest.discard_unfinished(key)
        finished = intact and intact.recipe == recipe.keys[kind] and same_place(intact.source_url, address(job.source))
        manifest = stored[0] if finished and stored else self._build(recipe, kind, stored, bool(intact))
        _empty(job.dest, layout.checkpoints)
        if kind != "master" and self._scan:
            _empty(job.dest, job.layout.checkpoints)
        return manifest

    def _drop_unfinished_copies(self, unwanted: Sequence[Kind]) -> None:
        """Once the state is gone, nothing would show that a copy without its manifest is our own."""
        dest = self._job.dest
        for layout in (Layout(naming.output_name(self._job.film, kind)) for kind in unwanted):
            manifest = read_manifest(dest, layout.film)
            if self._tracker.state.interrupted(layout.film, manifest.published if manifest else None):
                dest.delete([layout.film, layout.metrics("derived")])
                _empty(dest, layout.folder)
                _empty(dest, layout.checkpoints)

    def _build(self, recipe: Recipe, kind: Kind, stored: Stored | None, intact: bool) -> Manifest:
        job, tracker, name = self._job, self._tracker, naming.output_name(self._job.film, kind)
        trusted = bool(Catalogue(job.dest).files(name, naming.is_folder(name)))
        faults: set[str] = set()
        while True:
            plan, chunks = self._plan(recipe, kind, trusted)
            if intact and stored and stored[0].shots == plan.shots:
                return self._amend(plan, stored)
            missing = sum(len(task.chunk.frames) for task in chunks)
            # After a fault the progress that was shown stands, and only the frames to redo are added to it.
            shown = missing if faults else plan.info.count
            self._runner.planned(shown, shown - missing)
            tracker.count_from(plan.info.count, plan.info.count - missing)
            self._run("chunks", [replace(task, spool=self._spool) if kind == "master" else task for task in chunks])
            if self._spool:  # beside the join, which leaves cores idle and needs the room
                threading.Thread(target=self._spool.remove, name="spool").start()
            self._frames_restored += missing if kind == "master" else 0
            self._lease.confirm()
            tracker.store(replacing={**tracker.state.replacing, name: stored[0].published if stored else None})
            try:
                (written,) = self._run("join", [JoinTask(plan, self._lease.claim)])
                publish = PublishTask(plan, written, stored, self._lease.claim, tracker.state.started)
                (manifest,) = self._run("publish", [publish])
            except SegmentError as error:
                if error.key in faults:
                    raise
                log.info("%s", error)
                faults.add(error.key)
                if error.key.startswith(f"{plan.layout.checkpoints}/"):
                    job.dest.delete([error.key.rpartition(".")[0] + LEDGER])
                else:
                    trusted = intact = False
            else:
                self._published = True
                return manifest

    def _plan(self, recipe: Recipe, kind: Kind, trusted: bool) -> tuple[Plan, list[ChunkTask]]:
        def attempt() -> tuple[Plan, list[ChunkTask]]:
            if self._scan is None:
                (scan,) = self._run("probe", [ProbeTask(self._job, self._runner.workers_for("scan"), self._spool)])
                self._run("scan", scan.tasks)
                self._scan = replace(scan, tasks=())
            return self._run("plan", [PlanTask(self._job, recipe, kind, self._scan, self._runner.workers, trusted)])[0]

        try:
            return attempt()
        except LostScanError:
            self._scan = None
            return attempt()

    def _amend(self, plan: Plan, stored: Stored) -> Manifest:
        """The source was moved or touched, or a setting changed that none of its shots uses."""
        manifest = stored[0].model_copy(update=ingredients(plan))
        self._lease.confirm()
        self._job.dest.write(plan.layout.manifest, manifest.to_bytes(), stored[1])
        return manifest

    def _run(self, step: Step, tasks: Sequence[Task[Result]]) -> list[Result]:
        self._tracker.note(step=step)
        return self._runner.run(step, tasks) if tasks else []

    def _fail(self, recipe: str, error: Exception) -> FilmResult:
        job, reason = self._job, _reason(self._job, error)
        if not isinstance(error, NewerFormatError):
            try:
                self._lease.confirm()
                self._tracker.fail(recipe, reason, own_fault=not isinstance(error, StoreError))
                self._log_failure(reason)
            except LeaseLostError:  # the run that took over has cleared our files away, and that was the fault
                raise
            except StoreError as unstored:  # the disk may be full, or the bucket out of reach
                log.info("The failure of %s could not be stored: %s", job.film, unstored)
        return _ended(job, "failed", reason)

    def _log_failure(self, reason: str) -> None:
        job = self._job
        if not job.dest.stat(job.layout.manifest):
            now = datetime.now(UTC)
            record = logs.FilmRecord(job.film, job.options.run_id, "failed", address(job.source), now, reason)
            job.dest.write(job.layout.metrics("films"), schemas.encode(logs.films_table(record)))
            job.dest.delete([job.layout.metrics("shots"), job.layout.metrics("frames")])


def _reason(job: FilmJob, error: Exception) -> str:
    """A source that is being replaced fails in many ways, none of which is the cause."""
    try:
        with suppress(StoreError):
            if not isinstance(error, StoreError) or isinstance(error, ConflictError | MissingError):
                confirm_unchanged(job.source)
    except FilmError as changed:
        return str(changed)
    if isinstance(error, ReelwrightError):
        return str(error)
    if isinstance(error, MemoryError):
        return f"{job.source.url}: there is not enough memory for it; run again with fewer --workers"
    log.info("%s failed", job.film, exc_info=error)
    detail = " ".join(str(error).split())
    return f"{job.source.url}: a fault in Reelwright ({type(error).__name__}: {detail}); please report it"


def _empty(dest: Store, folder: str) -> None:
    dest.delete([entry.key for entry in dest.list(folder)])
