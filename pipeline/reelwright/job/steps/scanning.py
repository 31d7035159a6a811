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
from reelwright.job.steps.spool import Spool, is_worth_keeping
from reelwright.media import (
    FilmInfo,
    FilmSource,
    Remark,
    info_from_bytes,
    info_to_bytes,
    probe,
    read_frames,
    with_remarks,
)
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
    key: str
    """A hash of all that the scan depends on."""
    surveys: tuple[str, ...] = ()
    """The keys of the parts in order. There are none if the whole scan is stored already."""
    tasks: tuple[Task[None], ...] = ()
    """For the parts that are missing."""


@dataclass(frozen=True)
class ProbeTask:
    """Indexes the source, and hashes all but numbered frames on the way. The survey hashes those."""

    job: FilmJob
    conceal: bool
    workers: int
    spool: Spool | None = None

    def __call__(self, worker: Worker) -> ScanPlan:
        job, source, made_from = self.job, self.job.source, _scan_key(self.job, self.conceal)
        if stored_scan(job, self.conceal):
            return ScanPlan(made_from)
        prefix = f"{job.layout.checkpoints}/{made_from}"
        algorithms = fixity.algorithms(source)
        info, _ = _stored_index(job, made_from) or self._index(
            HashingStore(source.store, worker, algorithms=algorithms), made_from
        )
        spool = self.spool if is_worth_keeping(source, info) else None
        tasks = {}
        for frames in self._split(info.count):
            key, read = f"{prefix}-survey-{frames.start}-{frames.stop}.zip", frames_to_survey(frames)
            tasks[key] = SurveyTask(source.part(read), info.part(read), frames, algorithms, job.dest, key, spool)
        listed = {entry.key for entry in job.dest.list(job.layout.checkpoints)}
        missing = [task for key, task in tasks.items() if key not in listed or not read_bundle(job.dest, key)]
        return ScanPlan(made_from, tuple(tasks), tuple(missing))

    def _index(self, store: HashingStore, made_from: str) -> Index:
        job, source = self.job, self.job.source
        info = probe(replace(source, store=store), job.options.frame_rate, conceal=self.conceal)
        digests = [store.digests(entry) for entry in (source.sound if source.is_sequence else source.entries)]
        parts = {"info": info_to_bytes(info), "digests": json.dumps(digests).encode()}
        write_bundle(job.dest, f"{job.layout.checkpoints}/{made_from}-index.zip", parts)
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

    @property
    def span(self) -> range | None:
        """The frames that it leaves on its node."""
        return self.frames if self.spool else None

    def __call__(self, worker: Worker) -> None:
        frames, source = frames_to_survey(self.frames), self.source
        store = HashingStore(source.store, worker, algorithms=self.algorithms if source.is_sequence else ())
        remarks: list[Remark] = []
        decoded = read_frames(replace(source, store=store), self.info, frames, worker.cores, remarks)
        with closing(decoded):  # type: ignore[type-var]
            passing = self.spool.at(worker).keep(decoded, self.info, frames) if self.spool else decoded
            taken = survey(passing, self.info.format, self.frames.start)
        own = filter(source.has_frame, self.frames) if source.is_sequence else ()
        facts = {"digests": [store.digests(source.frame_file(frame)) for frame in own], "remarks": remarks}
        parts = {name: json.dumps(value).encode() for name, value in facts.items()}
        write_bundle(self.dest, self.key, {"survey": taken.to_bytes(), **parts})


def gather_scan(job: FilmJob, plan: ScanPlan) -> Scan:
    """Put the parts together."""
    if scan := read_scan(job.dest, job.layout.scan, plan.key):
        return scan
    with ThreadPoolExecutor(PARALLEL_READS) as pool:
        parts = list(filter(None, pool.map(partial(read_bundle, job.dest), plan.surveys)))
    if not parts or len(parts) < len(plan.surveys) or not (index := _stored_index(job, plan.key)):
        raise LostScanError(f"{job.dest.locate(job.layout.checkpoints)}: the scan is damaged each time; check the disk")
    info, other_digests = index
    info = with_remarks(info, [remark for part in parts for remark in json.loads(part["remarks"])])
    digests = [each for part in parts for each in json.loads(part["digests"])]
    scan = Scan(info, Survey.join([Survey.from_bytes(part["survey"]) for part in parts]), digests + other_digests)
    scan.write(job.dest, job.layout.scan, plan.key)
    return scan


def _scan_key(job: FilmJob, conceal: bool) -> str:
    source = job.source
    return fixity.digest(
        METHOD_VERSION,
        SURVEY_VERSION,
        source.identity,
        stamp(source),
        job.options.frame_rate,
        fixity.algorithms(source),
        conceal,
    )


def _stored_index(job: FilmJob, made_from: str) -> Index | None:
    bundle = read_bundle(job.dest, f"{job.layout.checkpoints}/{made_from}-index.zip")
    try:
        return (info_from_bytes(bundle["info"]), json.loads(bundle["digests"])) if bundle else None
    except ValueError:
        return None


def stored_scan(job: FilmJob, conceal: bool) -> Scan | None:
    return read_scan(job.dest, job.layout.scan, _scan_key(job, conceal))
