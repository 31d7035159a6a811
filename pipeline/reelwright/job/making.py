"""Brings a film's outputs up to date, one by one: scan, plan, chunks, join, publish."""

import logging
import threading
import uuid
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

from reelwright.errors import FilmError
from reelwright.job.discovery.catalogue import Catalogue
from reelwright.job.discovery.completion import finished, intact_output, lost_records, own_files
from reelwright.job.discovery.naming import standing
from reelwright.job.jobs import FilmJob
from reelwright.job.plan import changes
from reelwright.job.plan.migration import load_manifest
from reelwright.job.plan.outline import Reuse
from reelwright.job.plan.output import LEDGER, Plan
from reelwright.job.plan.recipe import Recipe
from reelwright.job.records.names import output_name
from reelwright.job.records.sources import in_place, source_record
from reelwright.job.records.tracking import Tracker
from reelwright.job.runner import Runner, Step, Task
from reelwright.job.steps.chunk import ChunkTask
from reelwright.job.steps.dividing import PlanTask
from reelwright.job.steps.joining import JoinTask, Written
from reelwright.job.steps.placing import CheckTask, PlaceTask, folder_parts
from reelwright.job.steps.publishing import PublishTask, Stored, ingredients
from reelwright.job.steps.scanning import LostScanError, ProbeTask, ScanPlan
from reelwright.job.steps.spool import Spool
from reelwright.media import Joined, SegmentError
from reelwright.store.base import Store
from reelwright.store.layout import TABLES, Layout
from reelwright.store.lease import Lease
from reelwright.store.manifest import Kind, Manifest, read_manifest

log = logging.getLogger(__name__)

RunStep = Callable[[Step, Sequence[Task[Any]]], list[Any]]


class Maker:
    """For a film whose lease this run holds."""

    def __init__(self, job: FilmJob, runner: Runner, lease: Lease, tracker: Tracker, run: RunStep) -> None:
        self._job, self._runner, self._lease, self._tracker, self._run = job, runner, lease, tracker, run
        self._scan: ScanPlan | None = None
        most_bytes = job.options.settings.storage.spool_gb * 1e9
        spools = most_bytes and (runner.spool or runner.spools_on_nodes)
        self._spool = Spool(uuid.uuid4().hex, most_bytes, runner.spool) if spools else None
        self.frames_restored = 0
        self.published = False
        self.notices: list[str] = []
        self.replaced: list[str] = []

    def close(self) -> None:
        if self._spool:
            self._spool.remove()

    def make(self, recipe: Recipe, kind: Kind, master: Manifest | None) -> Manifest:
        job, layout, catalogue = self._job, Layout(output_name(self._job.film, kind)), Catalogue(self._job.dest)
        stored = load_manifest(job.dest, layout.film)
        if master and not _is_own_copy(job, layout.film, kind, master, stored, catalogue):
            raise FilmError(f"{job.dest.locate(layout.film)} belongs to another source; rename one of the two")
        done = finished(job, recipe, kind, catalogue, self._tracker.state)
        if self._tracker.earlier:
            for key in (layout.film, layout.folder, layout.checkpoints, *map(layout.metrics, TABLES)):
                job.dest.discard_unfinished(key)
        if not done or not stored:
            manifest = self._build(recipe, kind, master, stored, catalogue)
        elif master or in_place(job.source, done.source):
            manifest = stored[0]
        else:
            manifest = self._amend(stored, source=source_record(job, done.source.sha256, done.source.checked_against))
        _empty(job.dest, layout.checkpoints)
        if master and self._scan:
            _empty(job.dest, job.layout.checkpoints)
        return manifest

    def drop_unfinished_copies(self, unwanted: Sequence[Kind]) -> None:
        """Once the state is gone, nothing would show that a copy without its manifest is our own."""
        dest = self._job.dest
        for layout in (Layout(output_name(self._job.film, kind)) for kind in unwanted):
            manifest = read_manifest(dest, layout.film)
            if self._tracker.state.interrupted(layout.film, manifest.published if manifest else None):
                dest.delete([layout.film, layout.metrics("derived")])
                _empty(dest, layout.folder)
                _empty(dest, layout.checkpoints)

    def _build(
        self, recipe: Recipe, kind: Kind, master: Manifest | None, stored: Stored | None, catalogue: Catalogue
    ) -> Manifest:
        job, tracker, layout = self._job, self._tracker, Layout(output_name(self._job.film, kind))
        intact = intact_output(layout.film, catalogue, tracker.state)
        lost = lost_records(intact, catalogue) if intact else []
        reuse: Reuse = "packets"
        faults: set[str] = set()
        while True:
            try:
                plan, chunks = self._plan(recipe, reuse, kind, master)
                if stored and not master:
                    _confirm_replacing(plan, stored[0], catalogue)
                as_it_is = intact and not faults and not any(piece.stem for piece in plan.pieces)
                same = stored if stored and as_it_is and not changes.replacement(stored[0], plan) else None
                if same and not lost:
                    # A copy counts as current while it is no older than its master.
                    return self._amend(
                        same, **ingredients(plan), **({"published": datetime.now(UTC)} if master else {})
                    )
                self._make_chunks(plan, chunks, again=bool(faults))
                self._lease.confirm()
                tracker.store(
                    replacing={**tracker.state.replacing, layout.film: stored[0].published if stored else None}
                )
                if same and not any(key == layout.mask or key.startswith(f"{layout.film}/") for key in lost):
                    written = _as_written(same[0], catalogue)
                else:
                    written = self._join(plan)
                (manifest,) = self._run(
                    "publish", [PublishTask(plan, written, stored, self._lease.claim, tracker.state.started)]
                )
            except SegmentError as error:
                log.info("%s", error)
                checkpoint = error.key.startswith(f"{layout.checkpoints}/")
                if checkpoint and error.key not in faults:
                    job.dest.delete([error.key.rpartition(".")[0] + LEDGER])
                elif reuse == "nothing" or (checkpoint and not (stored and reuse == "packets")):
                    raise
                else:  # packets that cannot be joined with new ones may only be another encoder's, and still decode
                    reuse = "frames" if reuse == "packets" and error.key != layout.mask else "nothing"
                faults.add(error.key)
            else:
                self.published = True
                self._note_changes(plan, stored[0] if stored else None, manifest, lost)
                return manifest

    def _make_chunks(self, plan: Plan, chunks: Sequence[ChunkTask], again: bool) -> None:
        tracker, device = self._tracker, self._runner.device
        missing = sum(len(task.chunk.frames) for task in chunks)
        # After a fault the progress that was shown stands, and only the frames to redo are added to it.
        shown = missing if again else plan.info.count
        self._runner.planned(shown, shown - missing)
        tracker.count_from(plan.info.count, plan.info.count - missing)
        if chunks and tracker.state.device != device:
            if tracker.state.device:
                begun = f"an earlier run began it on {tracker.state.device}"
                self.notices.append(f"{begun}; that work was done again on {device}, so that the film has one method")
            tracker.store(device=device)
        self._run("chunks", [replace(task, spool=self._spool) if plan.kind == "master" else task for task in chunks])
        if self._spool:  # beside the join, which leaves cores idle and needs the room
            threading.Thread(target=self._spool.remove, name="spool").start()
        self.frames_restored += sum(task.frames_restored for task in chunks) if plan.kind == "master" else 0

    def _join(self, plan: Plan) -> Written:
        claim, workers = self._lease.claim, self._job.workers_among(self._runner.workers_for("join"))
        parts = [] if plan.output.suffix else list(folder_parts(plan, workers))
        checked = self._run("join", [CheckTask(part) for part in parts])
        (written,) = self._run("join", [JoinTask(plan, claim, {key: sizes[key] for sizes in checked for key in sizes})])
        self._run("join", [PlaceTask(part, claim) for part in parts if part.piece.stem])
        return written

    def _note_changes(self, plan: Plan, earlier: Manifest | None, manifest: Manifest, lost: Sequence[str]) -> None:
        self.notices += [f"{self._job.dest.locate(key)} was missing or damaged, and is made again" for key in lost]
        self.notices += changes.mixture_notice(plan)
        if earlier and _content(earlier) != _content(manifest):
            self.replaced.append(changes.replacement(earlier, plan) or f"all of {earlier.film}")

    def _plan(self, recipe: Recipe, reuse: Reuse, kind: Kind, master: Manifest | None) -> tuple[Plan, list[ChunkTask]]:
        job, runner = self._job, self._runner

        def attempt() -> tuple[Plan, list[ChunkTask]]:
            if self._scan is None:
                (scan,) = self._run("probe", [ProbeTask(job, recipe.conceals, runner.workers_for("scan"), self._spool)])
                self._run("scan", scan.tasks)
                self._scan = replace(scan, tasks=())
            return self._run(
                "plan", [PlanTask(job, recipe, self._scan, runner.workers, runner.device, reuse, kind, master)]
            )[0]

        try:
            return attempt()
        except LostScanError:
            self._scan = None
            return attempt()

    def _amend(self, stored: Stored, **fields: object) -> Manifest:
        """The source was moved or touched, or something changed that alters no pixel."""
        manifest = stored[0].model_copy(update=fields)
        self._lease.confirm()
        self._job.dest.write(Layout(manifest.film).manifest, manifest.to_bytes(), stored[1])
        return manifest


def _confirm_replacing(plan: Plan, earlier: Manifest, catalogue: Catalogue) -> None:
    """The scan has read every byte, and has the last word on which film this is."""
    job = plan.job
    if earlier.source.sha256 not in (plan.original.sha256, job.overwrites):
        catalogue.load()
        catalogue.note_checksum(job.source, plan.original.sha256)
        catalogue.save()
        raise job.source.fault(f"it is another film than {job.film} was made from; run again to get a name for it")
    if earlier.video.format != plan.output.kind and not job.options.replace:
        raise job.source.fault(f"{job.film} is {earlier.video.format} already; run again to get another name")


def _is_own_copy(
    job: FilmJob, name: str, kind: Kind, master: Manifest, stored: Stored | None, catalogue: Catalogue
) -> bool:
    if not stored:
        return standing(name, job.source, catalogue) != "taken"
    copy = stored[0]
    return copy.kind == kind and (copy.derived_from == job.film or copy.source.sha256 == master.source.sha256)


def _as_written(manifest: Manifest, catalogue: Catalogue) -> Written:
    """For an output whose records alone are made again."""
    keys = tuple(entry.key for entry in own_files(manifest.film, manifest.video.format, catalogue))
    return Written(Joined(keys, manifest.video.size, manifest.notices), manifest.video.sha256, manifest.files)


def _content(manifest: Manifest) -> tuple[str, ...]:
    return manifest.checksums_sha256, manifest.video.format, manifest.source.sha256


def _empty(dest: Store, folder: str) -> None:
    dest.delete([entry.key for entry in dest.list(folder)])
