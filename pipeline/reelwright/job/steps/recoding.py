"""A chunk whose frames a published master has already, but in another format or without some decision."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from reelwright.errors import FilmError
from reelwright.job.plan.outline import box_area
from reelwright.job.records.spans import overlap
from reelwright.job.runner import Worker
from reelwright.job.steps.chunk import ChunkTask, Made
from reelwright.media import FilmInfo, FilmSource, SegmentError, frame_md5, read_frames
from reelwright.pixels import Planes
from reelwright.quality import schemas
from reelwright.repair import Repair
from reelwright.shots.shot import Area
from reelwright.stages.part import RestoredFrame
from reelwright.store.base import MissingError, Store
from reelwright.store.manifest import Box


@contextmanager
def reading_published(dest: Store, key: str) -> Iterator[None]:
    try:
        yield
    except SegmentError:
        raise
    except (FilmError, MissingError, ValueError) as error:
        raise SegmentError(f"{dest.locate(key)}: it is missing or damaged", key) from error


@dataclass(frozen=True)
class StoredFrames:
    key: str
    source: FilmSource
    info: FilmInfo

    def part(self, frames: range) -> "StoredFrames":
        with reading_published(self.source.store, self.key):
            return replace(self, source=self.source.part(frames), info=self.info.part(frames))

    def read(self, frames: range, threads: int) -> Iterator[Planes]:
        with reading_published(self.source.store, self.key):
            yield from read_frames(self.source, self.info, frames, threads)


@dataclass(frozen=True, kw_only=True)
class RecodeTask(ChunkTask):
    """The stages run only for `boxes`. So no other pixel changes, whatever release or device made the master."""

    master: StoredFrames
    master_mask: StoredFrames
    rows: pa.Table
    """The master's ledger rows for these frames."""
    boxes: tuple[Box, ...]

    @property
    def frames_restored(self) -> int:
        return len(self.chunk.frames) if self.boxes else 0

    def __call__(self, worker: Worker) -> None:
        unchanged = tuple(replace(treatment, method=None) for treatment in self.treatments)
        ChunkTask.__call__(self if self.boxes else replace(self, treatments=unchanged), worker)

    def _restored(self, worker: Worker) -> Iterator[RestoredFrame]:
        if not self.boxes:
            yield from self._published(worker)
            return
        with closing(super()._restored(worker)) as fresh:  # type: ignore[type-var]
            for earlier, frame in zip(self._published(worker), fresh, strict=True):
                yield self._with_boxes(earlier, frame)

    def _measures(self, made: Made) -> pa.Table:
        return super()._measures(made) if self.boxes else self.rows.select(schemas.MEASURES.names)

    def _published(self, worker: Worker) -> Iterator[RestoredFrame]:
        frames = self.chunk.frames
        pictures, masks = self.master.read(frames, worker.cores), self.master_mask.read(frames, 1)
        rows = self.rows.select(["md5", "repairs"]).to_pylist()
        for index, planes, (mask,), row in zip(frames, pictures, masks, rows, strict=True):
            if frame_md5(planes, self.master.info.format) != row["md5"]:
                raise SegmentError(f"{self.dest.locate(self.master.key)}: frame {index} is damaged", self.master.key)
            yield RestoredFrame(
                index, planes, planes, mask != 0, repairs=[Repair(**each) for each in row["repairs"] or ()]
            )

    def _with_boxes(self, earlier: RestoredFrame, fresh: RestoredFrame) -> RestoredFrame:
        planes, mask = tuple(plane.copy() for plane in earlier.planes), np.array(earlier.repaired)
        areas = [box_area(box) for box in self.boxes if fresh.index in box.frames]
        for area in areas:
            for number, plane in enumerate(planes):
                place = area.slices(self.info.format, number)
                plane[place] = fresh.planes[number][place]
            place = area.slices(self.info.format, 0)
            mask[place] = False if fresh.repaired is None else fresh.repaired[place]
        repairs = [repair for repair in earlier.repairs if not _touches(repair, areas)]
        repairs += [repair for repair in fresh.repairs if _touches(repair, areas)]
        return replace(fresh, planes=planes, repaired=mask, repairs=repairs)


def _touches(repair: Repair, areas: Sequence[Area]) -> bool:
    rows, columns = range(repair.top, repair.top + repair.height), range(repair.left, repair.left + repair.width)
    return any(
        overlap(rows, range(each.top, each.bottom)) and overlap(columns, range(each.left, each.right)) for each in areas
    )
