"""The passes over a source that come before any restoring: its index, its survey and its checksums."""

import json
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

from reelwright.errors import FilmError
from reelwright.job.jobs import FilmJob
from reelwright.job.plan.method import METHOD_VERSION
from reelwright.job.records import fixity
from reelwright.job.records.bundle import read_bundle, write_bundle
from reelwright.job.records.scan import Scan, read_scan
from reelwright.job.records.sources import stamp
from reelwright.job.records.state import PARALLEL_READS
from reelwright.job.runner import Task, Worker
from reelwright.job.steps.hashing_store import HashingStore
from reelwright.job.steps.spool import Spool
from reelwright.media import FilmInfo, FilmSource, info_from_bytes, info_to_bytes, probe, read_frames
from reelwright.shots.survey import FORMAT_VERSION as SURVEY_VERSION
from reelwright.shots.survey import Survey, frames_to_survey, survey
from reelwright.store.base import Store

# Frames. A range pays for a seek and a few frames before it, so it should not be shorter than this...
SHORTEST_RANGE = 24
# ...and a kill should not cost more than this.
LONGEST_RANGE = 4000

Index = tuple[FilmInfo, list[fixity.Digests]]


class LostScanError(FilmError):
    """A part of the scan was damaged after it was stored. Scanning again helps."""


@dataclass(frozen=True)
class ScanPlan:
    surveys: tuple[str, ...] = ()
    """The keys of the parts in order. There are none if the whole scan is stored already."""
    tasks: tuple[Task[None], ...] = ()
    """For the parts that are missing."""


@dataclass(frozen=True)
class ProbeTask:
    """Indexes the source, and hashes all but numbered frames on the way. The survey hashes those."""

    job: FilmJob
    workers: int
    spool: Spool | None = None

    def __call__(self, worker: Worker) -> ScanPlan:
        job, source, prefix = self.job, self.job.source, _parts_prefix(self.job)
        if stored_scan(job):
            return ScanPlan()
        algorithms = fixity.algorithms(source)
        info, _ = _stored_index(job) or self._index(HashingStore(source.store, worker, algorithms=algorithms))
        most_bytes = job.options.settings.storage.spool_gb * 1e9
        spool = self.spool if self.spool and self.spool.suits(source, info, self.workers + 2, most_bytes) else None
        tasks = {}
        for frames in self._split(info.count):
            key, read = f"{prefix}-survey-{frames.start}-{frames.stop}.zip", frames_to_survey(frames)
            tasks[key] = SurveyTask(source.part(read), info.part(read), frames, algorithms, job.dest, key, spool)
        listed = {entry.key for entry in job.dest.list(job.layout.checkpoints)}
        missing = [task for key, task in tasks.items() if key not in listed or not read_bundle(job.dest, key)]
        return ScanPlan(tuple(tasks), tuple(missing))

    def _index(self, store: HashingStore) -> Index:
        job, source = self.job, self.job.source
        info = probe(replace(source, store=store), job.options.frame_rate)
        digests = [store.digests(entry) for entry in (source.sound if source.is_sequence else source.entries)]
        parts = {"info": info_to_bytes(info), "digests": json.dumps(digests).encode()}
        write_bundle(job.dest, f"{_parts_prefix(job)}-index.zip", parts)
        return info, digests

    def _split(self, count: int) -> list[range]:
        workers = self.job.workers_among(self.workers)
        pieces = max(min(-(-count // (LONGEST_RANGE * workers)) * workers, count // SHORTEST_RANGE), 1)
        return [range(*edges) for edges in pairwise(count * piece // pieces for piece in range(pieces + 1))]


@dataclass(frozen=True)
class SurveyTask:
    source: FilmSource
    info: FilmInfo
    frames: range
    algorithms: Sequence[str]
    dest: Store
    key: str
    spool: Spool | None = None

    def __call__(self, worker: Worker) -> None:
        frames, source = frames_to_survey(self.frames), self.source
        store = HashingStore(source.store, worker, algorithms=self.algorithms if source.is_sequence else ())
        with closing(read_frames(replace(source, store=store), self.info, frames, worker.cores)) as read:  # type: ignore[type-var]
            passing = self.spool.keep(read, self.info, frames) if self.spool else read
            taken = survey(passing, self.info.format, self.frames.start)
        digests = [store.digests(entry) for entry in source.part(self.frames).files] if source.is_sequence else []
        write_bundle(self.dest, self.key, {"survey": taken.to_bytes(), "digests": json.dumps(digests).encode()})


def gather_scan(job: FilmJob, plan: ScanPlan) -> Scan:
    """Put the parts together."""
    if scan := stored_scan(job):
        return scan
    with ThreadPoolExecutor(PARALLEL_READS) as pool:
        parts = list(filter(None, pool.map(partial(read_bundle, job.dest), plan.surveys)))
    if not parts or len(parts) < len(plan.surveys) or not (index := _stored_index(job)):
        raise LostScanError(f"{job.dest.locate(job.layout.checkpoints)}: the scan is damaged each time; check the disk")
    info, other_digests = index
    digests = [each for part in parts for each in json.loads(part["digests"])]
    scan = Scan(info, Survey.join([Survey.from_bytes(part["survey"]) for part in parts]), digests + other_digests)
    scan.write(job.dest, job.layout.scan, _scan_key(job))
    return scan


def _scan_key(job: FilmJob) -> str:
    source = job.source
    return fixity.digest(
        METHOD_VERSION,
        SURVEY_VERSION,
        source.identity,
        stamp(source),
        job.options.frame_rate,
        fixity.algorithms(source),
    )


def _parts_prefix(job: FilmJob) -> str:
    return f"{job.layout.checkpoints}/{_scan_key(job)}"


def _stored_index(job: FilmJob) -> Index | None:
    bundle = read_bundle(job.dest, f"{_parts_prefix(job)}-index.zip")
    try:
        return (info_from_bytes(bundle["info"]), json.loads(bundle["digests"])) if bundle else None
    except ValueError:
        return None


def stored_scan(job: FilmJob) -> Scan | None:
    return read_scan(job.dest, job.layout.scan, _scan_key(job))
