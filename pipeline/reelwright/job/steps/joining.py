"""Puts an output together from its pieces, checking every packet, and counts the frames of the result."""

import json
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import astuple, dataclass, field
from functools import partial

import pyarrow as pa

from reelwright.errors import FilmError
from reelwright.job.plan.output import LEDGER, MASK, PICTURE, Piece, Plan
from reelwright.job.process.allocator import return_freed_memory
from reelwright.job.records.bundle import read_bundle, write_bundle
from reelwright.job.records.fixity import digest, file_record
from reelwright.job.records.ledger import read_ledger
from reelwright.job.records.sources import confirm_unchanged
from reelwright.job.records.state import PARALLEL_READS
from reelwright.job.runner import Worker
from reelwright.job.steps.hashing_store import HashingStore
from reelwright.job.steps.heartbeat_store import HeartbeatStore, with_heartbeat
from reelwright.media import (
    Joined,
    Segment,
    SegmentError,
    finish_images,
    join_segments,
    open_output,
    probe,
)
from reelwright.store.base import Store
from reelwright.store.layout import Layout
from reelwright.store.lease import Claim
from reelwright.store.manifest import FileRecord


@dataclass(frozen=True)
class Written:
    joined: Joined
    sha256: str | None
    files: dict[str, FileRecord]
    """The mask, and a folder's sound."""


@dataclass(frozen=True)
class JoinTask:
    """Writes the mask, and a movie. For a folder it writes the sound, and `placing` does the frames."""

    plan: Plan
    claim: Claim
    frame_sizes: Mapping[str, int] = field(default_factory=dict)

    def __call__(self, worker: Worker) -> Written:
        plan, layout = self.plan, self.plan.layout
        confirm_unchanged(plan.job.source)
        return_freed_memory()  # or the chunks' buffers would lie idle beside those of a new encoder
        rows, source = piece_rows(plan.job.dest, layout, plan.pieces), with_heartbeat(plan.source, worker)
        dest, beside = HeartbeatStore(plan.job.dest, worker, fence(self.claim)), list[str]()
        # The mask goes first because it is quick: a fault in it is found before the master is copied.
        if plan.mask:
            masks = _segments(plan, dest, layout.mask, MASK, rows["mask_crc"])
            beside += join_segments(masks, plan.mask, source, plan.info, dest, layout.mask).keys
        if plan.output.suffix:
            pictures = _segments(plan, dest, layout.film, PICTURE, rows["crc"])
            tags = {"REELWRIGHT_DERIVED": plan.kind, "REELWRIGHT_DERIVED_FROM": plan.job.film}
            join = partial(
                join_segments, pictures, plan.output, source, plan.info, dest, layout.film, {} if plan.mask else tags
            )
            joined = _joined_once(plan, digest(plan.original.sha256, plan.pieces, rows["crc"].to_pylist()), join)
            sha256 = _read_back(plan, worker)
        else:
            joined, sha256 = finish_images(self.frame_sizes, plan.output, source, plan.info, dest, layout.film), None
            beside += [key for key in joined.keys if key not in self.frame_sizes]
        return Written(joined, sha256, {key: file_record(dest, key) for key in beside})


def fence(claim: Claim, interval: float = 0) -> Callable[[], None]:
    """A run that has lost the film must not write over the work of the one that took it."""
    due = 0.0

    def confirm() -> None:
        nonlocal due
        if time.monotonic() >= due:
            claim.confirm()
            due = time.monotonic() + interval

    return confirm


def _joined_once(plan: Plan, content: str, join: Callable[[], Joined]) -> Joined:
    """A movie that was written whole before an interruption, and is untouched since, is only read back again."""
    dest, film = plan.job.dest, plan.layout.film

    def receipt() -> str:
        entry = dest.stat(film)
        return f"{plan.layout.checkpoints}/joined-{digest(content, entry and (entry.version, entry.stamp))}.zip"

    if stored := read_bundle(dest, receipt()):
        keys, size, notices = json.loads(stored["joined"])
        return Joined(tuple(keys), size, tuple(notices))
    joined = join()
    write_bundle(dest, receipt(), {"joined": json.dumps(astuple(joined)).encode()})
    return joined


def _read_back(plan: Plan, worker: Worker) -> str:
    """Counts the movie's frames, and gives its checksum, in one pass over it."""
    dest, film = plan.job.dest, plan.layout.film
    output = open_output(store := HashingStore(dest, worker), film)
    if (count := probe(output).count) != plan.info.count:
        dest.delete([film])
        raise FilmError(
            f"{dest.locate(film)}: {count} of its {plan.info.count} frames could be read back, "
            "so it was not published; check the disk and run again"
        )
    return store.digests(output.files[0])["sha256"]


def piece_rows(dest: Store, layout: Layout, pieces: Sequence[Piece]) -> pa.Table:
    """Their ledgers' rows, one after another."""
    keys = [piece.stem + LEDGER if piece.stem else layout.ledger for piece in pieces]
    with ThreadPoolExecutor(PARALLEL_READS) as pool:
        ledgers = dict(pool.map(lambda key: (key, read_ledger(dest, key)), set(keys)))
    tables = []
    for piece, key in zip(pieces, keys, strict=True):
        if (ledger := ledgers[key]) is None:
            raise SegmentError(f"{dest.locate(key)}: it is missing or damaged; run again", key)
        tables.append(ledger.rows if piece.stem else ledger.rows.slice(piece.frames.start, len(piece.frames)))
    return pa.concat_tables(tables)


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
