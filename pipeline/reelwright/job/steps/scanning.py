"""The passes over a source that come before any restoring: its index, its survey and its checksums."""

import json
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import pairwise

from reelwright.errors import FilmError
from reelwright.job.jobs import FilmJob
from reelwright.job.plan.method import METHOD_VERSION
from reelwright.job.records import fixity
from reelwright.job.records.bundle import read_bundle, write_bundle
from reelwright.job.records.scan import Scan, read_scan
from reelwright.job.records.sources import stamp
from reelwright.job.runner import Task, Worker
from reelwright.job.steps.heartbeat_store import with_heartbeat
from reelwright.job.steps.spool import Spool
from reelwright.media import FilmInfo, FilmSource, info_from_bytes, info_to_bytes, probe, read_frames
from reelwright.shots.survey import FORMAT_VERSION as SURVEY_VERSION
from reelwright.shots.survey import Survey, frames_to_survey, survey
from reelwright.store.base import Entry, Store

# Frames. A range pays for a seek and a few frames before it, so it should not be shorter than this...
SHORTEST_RANGE = 24
# ...and a kill should not cost more than this.
LONGEST_RANGE = 4000


class LostScanError(FilmError):
    """A part of the scan was damaged after it was stored. Scanning again helps."""


@dataclass(frozen=True)
class ScanPlan:
    surveys: tuple[str, ...] = ()
    digests: tuple[str, ...] = ()
    """Like `surveys`, the keys of the parts in order. There are none if the whole scan is stored already."""
    tasks: tuple[Task[None], ...] = ()
    """For the parts that are missing."""


@dataclass(frozen=True)
class ProbeTask:
    job: FilmJob
    workers: int
    spool: Spool | None = None

    def __call__(self, worker: Worker) -> ScanPlan:
        job, source = self.job, self.job.source
        if stored_scan(job):
            return ScanPlan()
        info = _stored_info(job)
        if info is None:
            info = probe(with_heartbeat(source, worker), job.options.frame_rate)
            write_bundle(job.dest, f"{_parts_prefix(job)}-index.zip", {"info": info_to_bytes(info)})
        tasks: dict[str, Task[None]] = {}
        prefix = _parts_prefix(job)
        bare = FilmSource(source.store, source.files[:1], source.names)
        for files in self._split(len(source.entries)):
            key = f"{prefix}-digests-{files.start}-{files.stop}.zip"
            entries = source.entries[files.start : files.stop]
            tasks[key] = ChecksumTask(bare, entries, fixity.algorithms(source), job.dest, key)
        digests = tuple(tasks)
        most_bytes = job.options.settings.storage.spool_gb * 1e9
        spool = self.spool if self.spool and self.spool.suits(source, info, self.workers + 2, most_bytes) else None
        for frames in self._split(info.count):
            key, read = f"{prefix}-survey-{frames.start}-{frames.stop}.zip", frames_to_survey(frames)
            tasks[key] = SurveyTask(source.part(read), info.part(read), frames, job.dest, key, spool)
        listed = {entry.key for entry in job.dest.list(job.layout.checkpoints)}
        missing = [task for key, task in tasks.items() if key not in listed or not read_bundle(job.dest, key)]
        return ScanPlan(tuple(tasks)[len(digests) :], digests, tuple(missing))

    def _split(self, count: int) -> list[range]:
        workers = self.job.workers_among(self.workers)
        pieces = max(min(-(-count // (LONGEST_RANGE * workers)) * workers, count // SHORTEST_RANGE), 1)
        return [range(*edges) for edges in pairwise(count * piece // pieces for piece in range(pieces + 1))]


@dataclass(frozen=True)
class SurveyTask:
    source: FilmSource
    info: FilmInfo
    frames: range
    dest: Store
    key: str
    spool: Spool | None = None

    def __call__(self, worker: Worker) -> None:
        frames = frames_to_survey(self.frames)
        source = with_heartbeat(self.source, worker)
        with closing(read_frames(source, self.info, frames, worker.cores)) as read:  # type: ignore[type-var]
            passing = self.spool.keep(read, self.info, frames) if self.spool else read
            taken = survey(passing, self.info.format, self.frames.start)
        write_bundle(self.dest, self.key, {"survey": taken.to_bytes()})


@dataclass(frozen=True)
class ChecksumTask:
    source: FilmSource
    entries: Sequence[Entry]
    algorithms: Sequence[str]
    dest: Store
    key: str

    def __call__(self, worker: Worker) -> None:
        source = with_heartbeat(self.source, worker)
        digests = [fixity.hash_file(source, entry, self.algorithms) for entry in self.entries]
        write_bundle(self.dest, self.key, {"digests": json.dumps(digests).encode()})


def gather_scan(job: FilmJob, plan: ScanPlan) -> Scan:
    """Put the parts together."""
    if scan := stored_scan(job):
        return scan
    lost = LostScanError(f"{job.dest.locate(job.layout.checkpoints)}: the scan is damaged each time; check the disk")

    def part(key: str, name: str) -> bytes:
        if bundle := read_bundle(job.dest, key):
            return bundle[name]
        raise lost

    if not plan.surveys or not (info := _stored_info(job)):
        raise lost
    whole = Survey.join([Survey.from_bytes(part(key, "survey")) for key in plan.surveys])
    digests = [each for key in plan.digests for each in json.loads(part(key, "digests"))]
    scan = Scan(info, whole, digests)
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


def _stored_info(job: FilmJob) -> FilmInfo | None:
    bundle = read_bundle(job.dest, f"{_parts_prefix(job)}-index.zip")
    try:
        return info_from_bytes(bundle["info"]) if bundle else None
    except ValueError:
        return None


def stored_scan(job: FilmJob) -> Scan | None:
    return read_scan(job.dest, job.layout.scan, _scan_key(job))
