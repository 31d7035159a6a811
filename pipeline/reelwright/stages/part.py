"""Runs stages over part of a shot: stored frames become pictures, and the results become stored frames again."""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import prod

import numpy as np
import torch

from reelwright.pixels import PixelFormat, Planes
from reelwright.repair import Repair
from reelwright.shots.borders import matte_cells
from reelwright.shots.grey import grey
from reelwright.shots.plan import Part, shown_pictures
from reelwright.shots.samples import black_pixels, gather, window, with_change
from reelwright.shots.shot import ORPHAN, Area, Protected, Track
from reelwright.stages.runner import restore_pictures
from reelwright.stages.stage import Box, Stage, total_reach


@dataclass(frozen=True)
class RestoredFrame:
    index: int
    planes: Planes
    """Shared with `source` or with other frames where they are the same: not to be changed."""
    source: Planes
    repaired: np.ndarray | None = None
    """(H, W) bool, or None where nothing was repaired."""
    notes: Mapping[str, float] = field(default_factory=dict)
    """Those of the frame's picture, or the mean of its two fields'."""
    repeat: bool = False
    """It shows no picture that the frame before it did not."""
    repairs: Sequence[Repair] = ()
    """With their boxes in the frame's pixels."""


def restore_part(
    part: Part,
    frames: Iterator[Planes],
    format: PixelFormat,
    stages: Sequence[Stage],
    device: torch.device | str = "cpu",
    protected: Sequence[Protected] = (),
) -> Iterator[RestoredFrame]:
    """Take exactly the frames of `part.read` from `frames`, and yield those of `part.frames`."""
    scale = prod(stage.scale for stage in stages)
    reader = _Reader(part.read, frames, len(part.tracks) + 1 if stages else 1)
    size = reader.first[0].shape
    area = part.area if scale == 1 else Area(0, 0, *size)
    runs = [_Run(track, part, reader, area, format, stages, device, protected) for track in part.tracks if stages]
    matte = matte_cells(part.matte, size) if part.matte else None
    for index, source in zip(part.read, reader.stream(), strict=True):
        if index not in part.frames:
            continue
        canvas = _Canvas(source, format, area)
        shown = [result for run in runs for result in run.draw(index, canvas)]
        if scale == 1:
            if matte is not None:
                canvas.keep_black(matte)
            for region in protected:
                if index in region.frames and region.kind == "source":
                    canvas.keep(region.area)
        notes, repeat = _mean_notes(shown), _is_repeat(part, index)
        yield RestoredFrame(index, tuple(canvas.planes), source, canvas.repaired, notes, repeat, canvas.repairs())


class _Reader:
    """Lets several streams go through the frames, and lets go of a frame as soon as all have passed it.

    `itertools.tee` would hold frames in blocks of 57.
    """

    def __init__(self, read: range, frames: Iterator[Planes], streams: int) -> None:
        self._frames, self._count = frames, len(read)
        self._queues: list[deque[Planes]] = [deque() for _ in range(streams)]
        self._unused = list(self._queues)
        self._fetch()

    @property
    def first(self) -> Planes:
        return self._queues[0][0]

    def stream(self) -> Iterator[Planes]:
        queue = self._unused.pop()
        for _ in range(self._count):
            if not queue:
                self._fetch()
            yield queue.popleft()

    def _fetch(self) -> None:
        planes = next(self._frames, None)
        if planes is None:
            raise ValueError("the frames ended before the part did")
        for queue in self._queues:
            queue.append(planes)


@dataclass(frozen=True)
class _Result:
    index: int
    before: Planes
    after: Planes
    """A plane that no stage changed is the very one of `before`."""
    repaired: np.ndarray | None
    notes: Mapping[str, float]
    repairs: Sequence[Repair]


class _Canvas:
    """An output frame, which starts as the source."""

    def __init__(self, source: Planes, format: PixelFormat, area: Area) -> None:
        self.source, self.format, self.area = source, format, area
        self.planes = list(source)
        self.repaired: np.ndarray | None = None
        self._own: set[int] = set()
        self._repairs: dict[Repair, None] = {}

    def draw(self, result: _Result, parity: int | None, woven: bool, add_change: bool) -> None:
        if result.after[0].shape != result.before[0].shape:  # enlarged or cropped
            self.planes = list(result.after)
            return
        rows = slice(parity, None, 2) if woven else slice(None)
        for plane, (before, after) in enumerate(zip(result.before, result.after, strict=True)):
            if after is before:
                continue
            place = window(self.area, self.format, plane, parity)
            own = self.source[plane][place]
            samples = after[rows][: len(own)]
            if add_change:
                samples = with_change(own, before[rows][: len(own)], samples, self.format)
            if own.shape == self.source[plane].shape:
                self.planes[plane] = samples
            else:
                self._writable(plane)[place] = samples
        self._repairs |= dict.fromkeys(self._placed(repair, None if woven else parity) for repair in result.repairs)
        if result.repaired is not None and result.repaired.shape == self.source[0].shape and parity is None:
            self.repaired = result.repaired
        elif result.repaired is not None:
            self.repaired = np.zeros(self.source[0].shape, bool) if self.repaired is None else self.repaired
            self.repaired[window(self.area, self.format, 0, parity)] = result.repaired[rows]

    def _placed(self, repair: Repair, parity: int | None) -> Repair:
        top, height = (
            (repair.top, repair.height) if parity is None else (2 * repair.top + parity, 2 * repair.height - 1)
        )
        return replace(repair, left=self.area.left + repair.left, top=self.area.top + top, height=height)

    def repairs(self) -> list[Repair]:
        """Without those that a protected region has taken back. Lifted highlights are not in the mask."""

        def shown(repair: Repair) -> bool:
            box = slice(repair.top, repair.top + repair.height), slice(repair.left, repair.left + repair.width)
            return repair.kind == "highlight" or (self.repaired is not None and bool(self.repaired[box].any()))

        return list(filter(shown, self._repairs))

    def keep(self, area: Area) -> None:
        for plane in self._changed():
            place = area.slices(self.format, plane)
            self._writable(plane)[place] = self.source[plane][place]
        if self.repaired is not None:
            self.repaired = self.repaired.copy()
            self.repaired[area.slices(self.format, 0)] = False

    def keep_black(self, matte: np.ndarray) -> None:
        """Black dirt beside the matte stays repaired."""
        if changed := self._changed():
            kept = black_pixels(self.source, self.format) & matte
            kept = kept if self.repaired is None else kept & ~self.repaired
            for plane in changed:
                rows, columns = self.format.chroma_step if self.format.is_chroma(plane) else (1, 1)
                np.copyto(self._writable(plane), self.source[plane], where=kept[::rows, ::columns])

    def _changed(self) -> list[int]:
        return [plane for plane, samples in enumerate(self.planes) if samples is not self.source[plane]]

    def _writable(self, plane: int) -> np.ndarray:
        if plane not in self._own:
            self.planes[plane] = self.planes[plane].copy()
            self._own.add(plane)
        return self.planes[plane]


class _Run:
    """One track on its way through the stages."""

    def __init__(
        self,
        track: Track,
        part: Part,
        reader: _Reader,
        area: Area,
        format: PixelFormat,
        stages: Sequence[Stage],
        device: torch.device | str,
        protected: Sequence[Protected],
    ) -> None:
        self._track, self._part = track, part
        origin = part.read.start
        self._wanted = shown_pictures(track, range(part.frames.start - origin, part.frames.stop - origin))
        self._sources: dict[int, Planes] = {}
        self._held: dict[int, _Result] = {}
        needed = track.facts.around(self._wanted, total_reach(stages))
        pictures = self._pictures(reader.stream(), needed, area, format, stages[0].takes_whole_frames)
        boxes = [box for region in protected for box in self._boxes(region, area)]
        self._restored = restore_pictures(stages, pictures, format, track.facts, self._wanted, device, boxes)

    def _boxes(self, region: Protected, area: Area) -> Iterator[Box]:
        read, lanes, own = self._part.read, self._track.lanes, region.area
        shown = slice(max(region.frames.start - read.start, 0), max(region.frames.stop - read.start, 0))
        pictures = [picture for lane in lanes for picture in lane.pictures[shown] if picture != ORPHAN]
        if region.kind == "source" or not pictures:
            return
        rows = own.top - area.top, own.bottom - area.top
        if len(lanes) == 1 and (parity := lanes[0].parity) is not None:
            rows = (rows[0] - parity + 1) // 2, (rows[1] - parity + 1) // 2
        corners = (max(place, 0) for place in (rows[0], own.left - area.left, rows[1], own.right - area.left))
        yield Box("fill" if region.kind == "forced" else "spare", range(min(pictures), max(pictures) + 1), *corners)

    def draw(self, index: int, canvas: _Canvas) -> Iterator[_Result]:
        """Draw this track's share of a frame, and yield the pictures that it shows."""
        position = index - self._part.read.start
        for lane in self._track.lanes:
            picture = lane.pictures[position]
            if picture != ORPHAN:
                result = self._result(picture)
                repeat = position > 0 and lane.pictures[position - 1] == picture
                canvas.draw(result, lane.parity, len(self._track.lanes) == 2, repeat and not self._part.derived)
                yield result

    def _pictures(
        self, frames: Iterator[Planes], needed: range, area: Area, format: PixelFormat, with_whole: bool
    ) -> Iterator[Planes]:
        lanes = self._track.lanes
        waiting: list[dict[int, Planes]] = [{} for _ in lanes]
        index = needed.start
        for position, planes in enumerate(frames):
            for lane, held in zip(lanes, waiting, strict=True):
                if lane.pictures[position] >= index:
                    held.setdefault(lane.pictures[position], planes)
            while index in needed and all(index in held for held in waiting):
                showing = [held.pop(index) for held in waiting]
                gathered = gather(showing, [lane.parity for lane in lanes], area, format)
                if index in self._wanted:
                    self._sources[index] = gathered
                yield (*gathered, grey(showing[0], format)) if with_whole else gathered
                index += 1
            if index == needed.stop:
                return

    def _result(self, index: int) -> _Result:
        while index not in self._held:
            picture = next(self._restored)
            before = self._sources.pop(picture.index)
            after, notes = picture.over(before), picture.notes
            self._held[picture.index] = _Result(picture.index, before, after, picture.repaired, notes, picture.repairs)
            self._held.pop(picture.index - len(self._track.lanes), None)
        return self._held[index]


def _is_repeat(part: Part, index: int) -> bool:
    position = index - part.read.start
    lanes = [lane.pictures for track in part.tracks for lane in track.lanes]
    return position > 0 and all(pictures[position] == pictures[position - 1] for pictures in lanes)


def _mean_notes(results: Sequence[_Result]) -> Mapping[str, float]:
    if len(results) < 2 or results[0] is results[1]:
        return results[0].notes if results else {}
    first, second = (result.notes for result in results)
    return {**first, **second, **{name: (first[name] + second[name]) / 2 for name in first if name in second}}
