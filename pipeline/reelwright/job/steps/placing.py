"""The join of a folder of frames, in parallel: every frame is read back, and only then is any given its name."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

from reelwright.job.plan.output import PICTURE, Piece, Plan
from reelwright.job.runner import Worker
from reelwright.job.steps.heartbeat_store import HeartbeatStore
from reelwright.job.steps.joining import fence, piece_rows
from reelwright.media import FilmSource, Output, Segment, check_images, place_images
from reelwright.store.base import Store
from reelwright.store.layout import Layout
from reelwright.store.lease import Claim

# Seconds. A folder's frames appear too often to ask after the lease each time.
CONFIRM_INTERVAL = 5


@dataclass(frozen=True)
class FolderPart:
    """Some frames of one piece."""

    dest: Store
    layout: Layout
    output: Output
    source: FilmSource
    piece: Piece
    frames: range

    def segment(self, store: Store) -> Segment:
        stem = self.piece.stem
        return Segment(store, stem + PICTURE if stem else self.layout.film, self.frames, published=not stem)


def folder_parts(plan: Plan, workers: int) -> Iterator[FolderPart]:
    for piece in plan.pieces:
        count = min(-(-len(piece.frames) * workers // plan.info.count), len(piece.frames))
        for start, stop in pairwise(len(piece.frames) * part // count for part in range(count + 1)):
            frames = piece.frames[start:stop]
            yield FolderPart(plan.job.dest, plan.layout, plan.output, plan.source.part(frames), piece, frames)


@dataclass(frozen=True)
class CheckTask:
    part: FolderPart

    def __call__(self, worker: Worker) -> dict[str, int]:
        """The size of each file that the folder gets."""
        part = self.part
        rows = piece_rows(part.dest, part.layout, [part.piece])
        crcs = rows["crc"].slice(part.frames.start - part.piece.frames.start, len(part.frames)).to_pylist()
        segment = replace(part.segment(HeartbeatStore(part.dest, worker)), crcs=crcs)
        return check_images(segment, part.output, part.source, part.layout.film)


@dataclass(frozen=True)
class PlaceTask:
    part: FolderPart
    claim: Claim

    def __call__(self, worker: Worker) -> None:
        part = self.part
        dest = HeartbeatStore(part.dest, worker, fence(self.claim, CONFIRM_INTERVAL))
        place_images(part.segment(dest), part.output, part.source, dest, part.layout.film)
