"""Turns an output's plan into the tasks that make its missing frames."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from reelwright.job.jobs import FilmJob
from reelwright.job.plan.outline import Outline, Reuse, outline_copy, outline_master
from reelwright.job.plan.output import Plan, boxes_in
from reelwright.job.plan.pieces import divide
from reelwright.job.plan.recipe import Recipe
from reelwright.job.process.devices import DeviceKind
from reelwright.job.runner import Worker
from reelwright.job.steps.chunk import ChunkTask
from reelwright.job.steps.heartbeat_store import with_heartbeat
from reelwright.job.steps.recoding import RecodeTask, StoredFrames, reading_published
from reelwright.job.steps.scanning import ScanPlan, gather_scan
from reelwright.media import open_output, probe
from reelwright.store.layout import Layout
from reelwright.store.manifest import Kind, Manifest


@dataclass(frozen=True)
class PlanTask:
    job: FilmJob
    recipe: Recipe
    scan: ScanPlan
    workers: int
    device: DeviceKind
    """The chunks' kind, which this task's own worker may lack."""
    reuse: Reuse
    kind: Kind = "master"
    master: Manifest | None = None
    """What a copy is made from."""

    def __call__(self, worker: Worker) -> tuple[Plan, list[ChunkTask]]:
        job, scan = self.job, gather_scan(self.job, self.scan)
        if self.master:
            source = open_output(job.dest, job.film)
            info = probe(with_heartbeat(source, worker), scan.info.rate)
            outline = outline_copy(
                job, self.recipe, scan, self.device, self.reuse, self.kind, self.master, source, info
            )
        else:
            outline = outline_master(job, self.recipe, scan, self.device, self.reuse)
        return self._tasks(outline, worker)

    def _tasks(self, outline: Outline, worker: Worker) -> tuple[Plan, list[ChunkTask]]:
        plan, chunks = divide(outline, self.workers)

        @cache
        def stored(key: str) -> StoredFrames:
            with reading_published(self.job.dest, key):
                source = open_output(self.job.dest, key)
                return StoredFrames(key, source, probe(with_heartbeat(source, worker), plan.info.rate))

        tasks = []
        for chunk, way in chunks:
            frames, shots = chunk.frames, [part.shot for part in chunk.parts]
            treatments = tuple(outline.treatments[shot] for shot in shots)
            source, info, key = plan.source.part(chunk.read), plan.info.part(chunk.read), plan.checkpoint(frames).stem
            task = ChunkTask(chunk, treatments, source, info, plan.output, plan.mask, self.job.dest, key)
            if way.master and way.master.ledger:
                film = way.master.manifest.film
                task = RecodeTask(
                    **vars(task),
                    master=stored(film).part(frames),
                    master_mask=stored(Layout(film).mask).part(frames),
                    rows=way.master.ledger.rows.take(np.asarray(frames)),  # a slice would pickle the whole table
                    boxes=boxes_in({box for shot in shots for box in outline.supplies[shot].changed}, frames),
                )
            tasks.append(task)
        return plan, tasks
