"""The hot path: one chunk from decoding, through the stages, to its checkpoint."""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, nullcontext
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from reelwright.job.plan.output import LEDGER, MASK, PICTURE
from reelwright.job.plan.treatment import Treatment
from reelwright.job.process.allocator import return_freed_memory
from reelwright.job.records.ledger import ROWS, Ledger
from reelwright.job.records.thumbnails import make_thumbnail
from reelwright.job.runner import Worker
from reelwright.job.steps.overlap import read_ahead, write_behind
from reelwright.job.steps.spool import Spool
from reelwright.media import FilmInfo, FilmSource, Output, SegmentWriter, read_frames, write_images, write_segment
from reelwright.pixels import Planes
from reelwright.quality.logs import measures_table
from reelwright.repair import Repair
from reelwright.shots.plan import Chunk
from reelwright.stages.part import RestoredFrame, restore_part
from reelwright.store.base import Store

# Pixels. The gaps that larger frames leave in the heap come to hundreds of megabytes.
LARGE_FRAME = 4_000_000


@dataclass(frozen=True)
class Made:
    """What is kept of each frame once its picture is written."""

    checksums: list[str]
    crcs: list[int]
    notes: list[tuple[int, int, Mapping[str, float]]] = field(default_factory=list)
    thumbnails: list[bytes | None] = field(default_factory=list)
    repairs: dict[int, Sequence[Repair]] = field(default_factory=dict)
    masks: list[bytes | None] = field(default_factory=list)
    """Only where there is a mask to write: a bit for each pixel, compressed."""


@dataclass(frozen=True)
class ChunkTask:
    chunk: Chunk
    treatments: tuple[Treatment, ...]
    """One for each of the chunk's parts."""
    source: FilmSource
    info: FilmInfo
    """Like `source`, cut down to the frames that the chunk reads."""
    output: Output
    mask: Output | None
    dest: Store
    key: str
    """Of the checkpoint, without a suffix."""
    spool: Spool | None = None

    @property
    def span(self) -> range | None:
        """It is quickest on the node that scanned these frames."""
        return self.chunk.frames if self.spool else None

    @property
    def frames_restored(self) -> int:
        return len(self.chunk.frames)

    def __call__(self, worker: Worker) -> None:
        self._confirm_method(worker)
        made = self._write_picture(worker)
        # The mask comes second, because each open FFV1 encoder holds many frames' worth of memory.
        return_freed_memory()
        mask_crcs = self._write_mask(self.mask, made.masks, worker) if self.mask else [0] * len(made.notes)
        self._confirm_method(worker)
        columns = [made.checksums, made.crcs, mask_crcs, made.thumbnails]
        rows = pa.table([*self._measures(made).columns, *columns], schema=ROWS)
        sizes = [self._size(self.key + suffix) for suffix in (PICTURE, MASK)[: 2 if self.mask else 1]]
        self.dest.write(self.key + LEDGER, Ledger(rows, sizes=sizes).to_bytes())

    def _size(self, key: str) -> int:
        entry = self.dest.stat(key)
        return entry.size if entry else sum(image.size for image in self.dest.list(key))

    def _confirm_method(self, worker: Worker) -> None:
        for treatment in {id(each.method): each for each in self.treatments}.values():
            treatment.confirm_method(worker.device)

    def _measures(self, made: Made) -> pa.Table:
        return measures_table(made.notes, made.repairs)

    def _write_picture(self, worker: Worker) -> Made:
        with ExitStack() as files:
            picture = self._open_segment(files, PICTURE, self.output, worker)
            write = files.enter_context(write_behind(picture.write)) if worker.cores > 1 else picture.write
            made = Made(picture.checksums, picture.crcs)
            shots = [part.shot for part in self.chunk.parts for _ in part.frames]
            middles = {shot.frames[len(shot.frames) // 2] for shot in self.treatments}
            restored = files.enter_context(closing(self._restored(worker)))  # type: ignore[type-var]
            for shot, frame in zip(shots, restored, strict=True):
                write(frame.planes)
                concealed = {"concealed": 1.0} if frame.index in self.info.concealed else {}
                made.notes.append((shot, frame.index, {**frame.notes, **concealed}))
                if self.mask:
                    made.repairs[frame.index] = frame.repairs
                    made.masks.append(None if frame.repaired is None else _packed(frame.repaired))
                wanted = self.mask and frame.index in middles
                made.thumbnails.append(make_thumbnail(frame.planes, self.info.format) if wanted else None)
                worker.on_frames(1)
                if self.info.height * self.info.width > LARGE_FRAME:
                    return_freed_memory()
        return made

    def _write_mask(self, output: Output, masks: list[bytes | None], worker: Worker) -> list[int]:
        untouched = np.zeros((self.info.height, self.info.width), bool)
        with ExitStack() as files:
            mask = self._open_segment(files, MASK, output, worker)
            for packed in masks:
                mask.write((untouched if packed is None else _unpacked(packed, untouched.shape),))
                worker.on_frames(0)
        return mask.crcs

    def _open_segment(self, files: ExitStack, suffix: str, output: Output, worker: Worker) -> SegmentWriter:
        key, first = self.key + suffix, self.chunk.frames.start
        if not output.suffix:
            return files.enter_context(write_images(self.dest, key, output, self.source, first, worker.cores))
        threads = 1 if output.kind == "h264" else worker.cores  # x264's pictures depend on their number
        return files.enter_context(write_segment(files.enter_context(self.dest.create(key)), output, threads))

    def _restored(self, worker: Worker) -> Iterator[RestoredFrame]:
        def alive(frames: Iterator[Planes]) -> Iterator[Planes]:
            for planes in frames:
                worker.on_frames(0)  # a slow stage may take long over its halo
                yield planes

        read = self.spool.at(worker).read if self.spool else read_frames
        decoded = read(self.source, self.info, self.chunk.read, worker.cores)
        with closing(decoded), (read_ahead if worker.cores > 1 else nullcontext)(decoded) as arriving:  # type: ignore[type-var]
            frames = alive(arriving)
            for part, shot in zip(self.chunk.parts, self.treatments, strict=True):
                yield from restore_part(part, frames, self.info.format, shot.stages(), worker.device, shot.protected)


def _packed(mask: np.ndarray) -> bytes:
    return zlib.compress(np.packbits(mask).data, 1)


def _unpacked(packed: bytes, shape: tuple[int, int]) -> np.ndarray:
    bits = np.unpackbits(np.frombuffer(zlib.decompress(packed), np.uint8), count=shape[0] * shape[1])
    return bits.reshape(shape).view(bool)
