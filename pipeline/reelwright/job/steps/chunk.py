"""The hot path: one chunk from decoding, through the stages, to its checkpoint."""

import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, nullcontext
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from reelwright.errors import StoreError
from reelwright.job.plan.recipe import STAGES, Method, describe_method
from reelwright.job.process.allocator import return_freed_memory
from reelwright.job.records.ledger import ROWS, Ledger
from reelwright.job.records.thumbnails import make_thumbnail
from reelwright.job.runner import Worker
from reelwright.job.steps.overlap import read_ahead, write_behind
from reelwright.job.steps.spool import Spool
from reelwright.media import FilmInfo, FilmSource, Output, SegmentWriter, read_frames, write_segment
from reelwright.motion.stage import Motion
from reelwright.pixels import Planes
from reelwright.quality.gauge import Gauge
from reelwright.quality.logs import measures_table
from reelwright.settings import Settings
from reelwright.shots.plan import Chunk
from reelwright.shots.shot import Protected
from reelwright.stages.part import RestoredFrame, restore_part
from reelwright.stages.stage import Stage
from reelwright.store.base import Store
from reelwright.store.manifest import Kind

PICTURE, MASK, LEDGER = ".picture", ".mask", ".zip"
"""The suffixes of a checkpoint's files. The ledger is written last."""
# Pixels. The gaps that larger frames leave in the heap come to hundreds of megabytes.
LARGE_FRAME = 4_000_000


@dataclass(frozen=True)
class Treatment:
    """What is done to one shot."""

    kind: Kind
    settings: Settings
    frames: range
    protected: tuple[Protected, ...] = ()
    undone: bool = False
    method: Method | None = None
    """As it was when the film was planned."""

    def confirm_weights(self) -> None:
        """Training may write over a weights file in mid-run, and a node may have other weights than the rest."""
        if self.method and (changed := set(describe_method(self.kind, self.settings).weights) - {*self.method.weights}):
            raise StoreError(
                f"{min(changed)[0]}: these weights have changed since the run began, or differ between machines; "
                "make them the same everywhere and run again"
            )

    def stages(self) -> list[Stage]:
        stages = STAGES[self.kind](self.settings)
        if self.kind != "master":
            return stages
        # An undone shot is only measured. With motion, its figures stay comparable with the others'.
        return [*(stage for stage in stages if not self.undone or isinstance(stage, Motion)), Gauge()]


@dataclass(frozen=True)
class _Made:
    """What is kept of each frame once its picture is written."""

    checksums: list[str]
    crcs: list[int]
    notes: list[tuple[int, int, Mapping[str, float]]] = field(default_factory=list)
    thumbnails: list[bytes | None] = field(default_factory=list)
    repairs: list[bytes | None] = field(default_factory=list)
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

    def __call__(self, worker: Worker) -> None:
        made = self._write_picture(worker)
        # The mask comes second, because each open FFV1 encoder holds many frames' worth of memory.
        return_freed_memory()
        mask_crcs = self._write_mask(self.mask, made.repairs, worker) if self.mask else [0] * len(made.notes)
        for treatment in self.treatments:
            treatment.confirm_weights()
        columns = [made.checksums, made.crcs, mask_crcs, made.thumbnails]
        rows = pa.table([*measures_table(made.notes).columns, *columns], schema=ROWS)
        stored = [self.dest.stat(self.key + suffix) for suffix in (PICTURE, MASK)[: 2 if self.mask else 1]]
        Ledger(rows, sizes=[entry.size for entry in stored if entry]).write(self.dest, self.key + LEDGER)

    def _write_picture(self, worker: Worker) -> _Made:
        with ExitStack() as files:
            picture = self._open_segment(files, PICTURE, self.output, worker)
            write = files.enter_context(write_behind(picture.write)) if worker.cores > 1 else picture.write
            made = _Made(picture.checksums, picture.crcs)
            for shot, middle, frame in files.enter_context(closing(self._restored(worker))):  # type: ignore[type-var]
                write(frame.planes)
                made.notes.append((shot, frame.index, frame.notes))
                if self.mask:
                    made.repairs.append(None if frame.repaired is None else _packed(frame.repaired))
                wanted = self.mask and frame.index == middle
                made.thumbnails.append(make_thumbnail(frame.planes, self.info.format) if wanted else None)
                worker.on_frames(1)
                if self.info.height * self.info.width > LARGE_FRAME:
                    return_freed_memory()
        return made

    def _write_mask(self, output: Output, repairs: list[bytes | None], worker: Worker) -> list[int]:
        untouched = np.zeros((self.info.height, self.info.width), bool)
        with ExitStack() as files:
            mask = self._open_segment(files, MASK, output, worker)
            for packed in repairs:
                mask.write((untouched if packed is None else _unpacked(packed, untouched.shape),))
                worker.on_frames(0)
        return mask.crcs

    def _open_segment(self, files: ExitStack, suffix: str, output: Output, worker: Worker) -> SegmentWriter:
        sink = files.enter_context(self.dest.create(self.key + suffix))
        threads = 1 if output.kind == "h264" else _codec_threads(worker)  # x264's pictures depend on their number
        return files.enter_context(write_segment(sink, output, threads, self.source, self.chunk.frames.start))

    def _restored(self, worker: Worker) -> Iterator[tuple[int, int, RestoredFrame]]:
        """Each frame with its shot, and that shot's middle frame."""

        def alive(frames: Iterator[Planes]) -> Iterator[Planes]:
            for planes in frames:
                worker.on_frames(0)  # a slow stage may take long over its halo
                yield planes

        read = self.spool.read if self.spool else read_frames
        decoded = read(self.source, self.info, self.chunk.read, _codec_threads(worker))
        with closing(decoded), (read_ahead if worker.cores > 1 else nullcontext)(decoded) as arriving:  # type: ignore[type-var]
            frames = alive(arriving)
            for part, shot in zip(self.chunk.parts, self.treatments, strict=True):
                middle = shot.frames[len(shot.frames) // 2]
                for frame in restore_part(part, frames, self.info.format, shot.stages(), worker.device, shot.protected):
                    yield part.shot, middle, frame


def _codec_threads(worker: Worker) -> int:
    """The decoder and the encoder share the cores that do not drive the device."""
    return max(worker.cores // 2, 1)


def _packed(mask: np.ndarray) -> bytes:
    return zlib.compress(np.packbits(mask).data, 1)


def _unpacked(packed: bytes, shape: tuple[int, int]) -> np.ndarray:
    bits = np.unpackbits(np.frombuffer(zlib.decompress(packed), np.uint8), count=shape[0] * shape[1])
    return bits.reshape(shape).view(bool)
