"""Puts an output together from its pieces, checking every packet, and counts the frames of the result."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import pyarrow as pa

from reelwright.errors import FilmError
from reelwright.job.plan.output import LEDGER, MASK, PICTURE, Plan
from reelwright.job.process.allocator import return_freed_memory
from reelwright.job.records.fixity import file_record
from reelwright.job.records.ledger import Ledger, read_ledger
from reelwright.job.records.names import SOUND_SUFFIXES
from reelwright.job.records.sources import confirm_unchanged
from reelwright.job.runner import Worker
from reelwright.job.steps.hashing_store import HashingStore
from reelwright.job.steps.heartbeat_store import HeartbeatStore, with_heartbeat
from reelwright.media import HELD_FRAMES, Joined, Segment, SegmentError, join_segments, open_output, probe
from reelwright.store.base import Store
from reelwright.store.lease import Claim
from reelwright.store.manifest import FileRecord

# Seconds. A folder's frames appear one by one, too often to ask after the lease each time.
CONFIRM_INTERVAL = 5


@dataclass(frozen=True)
class Written:
    joined: Joined
    sha256: str | None
    files: dict[str, FileRecord]
    """The mask, and a folder's sound."""


@dataclass(frozen=True)
class JoinTask:
    plan: Plan
    claim: Claim

    def __call__(self, worker: Worker) -> Written:
        plan, layout = self.plan, self.plan.layout
        confirm_unchanged(plan.job.source)
        return_freed_memory()  # or the chunks' buffers would lie idle beside those of a new encoder
        rows, source = gather_ledger(plan).rows, with_heartbeat(plan.source, worker)
        dest = HeartbeatStore(plan.job.dest, worker, self._fence())
        derived = {"REELWRIGHT_DERIVED": plan.kind, "REELWRIGHT_DERIVED_FROM": plan.job.film}
        # The mask goes first because it is quick: a fault in it is found before the master is copied.
        if plan.mask:
            masks = _segments(plan, dest, layout.mask, MASK, rows["mask_crc"])
            join_segments(masks, plan.mask, source, plan.info, dest, layout.mask)
        pictures = _segments(plan, dest, layout.film, PICTURE, rows["crc"])
        tags = {} if plan.kind == "master" else derived
        joined = join_segments(pictures, plan.output, source, plan.info, dest, layout.film, tags)
        count, sha256 = _read_back(plan, joined, worker)
        if count != plan.info.count:
            dest.delete(joined.keys)
            raise FilmError(
                f"{dest.locate(layout.film)}: {count} of its {plan.info.count} frames could be read back, "
                "so it was not published; check the disk and run again"
            )
        beside = (
            []
            if plan.output.suffix
            else [key for key in joined.keys if key.lower().endswith((*SOUND_SUFFIXES, HELD_FRAMES))]
        )
        beside += [layout.mask] if plan.mask else []
        return Written(joined, sha256, {key: file_record(dest, key) for key in beside})

    def _fence(self) -> Callable[[], None]:
        """A run that has lost the film must not write over the work of the one that took it."""
        due = 0.0

        def confirm() -> None:
            nonlocal due
            if self.plan.output.suffix or time.monotonic() >= due:
                self.claim.confirm()
                due = time.monotonic() + CONFIRM_INTERVAL

        return confirm


def _read_back(plan: Plan, joined: Joined, worker: Worker) -> tuple[int, str | None]:
    """The number of frames that the output holds, and a file's checksum, from one pass over it."""
    dest, film = plan.job.dest, plan.layout.film
    if not plan.output.suffix:
        there = {entry.key for entry in dest.list(film)}
        return plan.info.count - len(set(joined.keys) - there), None
    output = open_output(store := HashingStore(dest, worker), film)
    return probe(output).count, store.digests(output.files[0])["sha256"]


def gather_ledger(plan: Plan) -> Ledger:
    """That of the whole output."""
    dest, tables = plan.job.dest, []
    reuses = any(not piece.stem for piece in plan.pieces)
    published = read_ledger(dest, plan.layout.ledger) if reuses else None
    for piece in plan.pieces:
        ledger = read_ledger(dest, piece.stem + LEDGER) if piece.stem else published
        if ledger is None:
            key = piece.stem + LEDGER if piece.stem else plan.layout.ledger
            raise SegmentError(f"{dest.locate(key)}: it is missing or damaged; run again", key)
        tables.append(ledger.rows if piece.stem else ledger.rows.slice(piece.frames.start, len(piece.frames)))
    return Ledger(pa.concat_tables(tables))


def _segments(plan: Plan, dest: Store, published: str, suffix: str, crcs: pa.ChunkedArray) -> list[Segment]:
    values = crcs.to_numpy()
    return [
        Segment(
            dest,
            piece.stem + suffix if piece.stem else published,
            piece.frames,
            published=not piece.stem,
            crcs=values[piece.frames.start : piece.frames.stop].tolist(),
        )
        for piece in plan.pieces
    ]
