"""Takes pictures to a device and back. On a GPU the copies have streams of their own, and overlap the work."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from reelwright.kernels import on_host
from reelwright.pixels import PixelFormat, Planes
from reelwright.repair import Repair
from reelwright.stages.batch import Batch
from reelwright.stages.repairs import REPAIRS, read_repairs


@dataclass(frozen=True)
class Restored:
    """One picture after the stages, on the host."""

    index: int
    planes: tuple[np.ndarray | None, ...]
    """None for a plane that no stage changed."""
    repaired: np.ndarray | None
    notes: Mapping[str, float]
    """A note that is not a number is left out."""
    repairs: Sequence[Repair]

    def over(self, source: Planes) -> Planes:
        return tuple(before if after is None else after for before, after in zip(source, self.planes, strict=True))


def uploaded(
    pictures: Sequence[Planes],
    indices: range,
    format: PixelFormat,
    device: torch.device,
    shot_length: int = sys.maxsize,
) -> Batch:
    if len(pictures) != len(indices):
        raise ValueError("the pictures ended before the shot did")
    planes = tuple(_upload(plane, device) for plane in zip(*pictures, strict=True))
    return Batch(indices, format, planes, planes, shot_length=shot_length)


def _upload(plane: Sequence[np.ndarray], device: torch.device) -> Tensor:
    shape, dtype = (len(plane), *plane[0].shape), getattr(torch, plane[0].dtype.name)
    if device.type == "meta":
        return torch.empty(shape, dtype=dtype, device=device)
    if device.type != "cuda":
        alone = len(plane) == 1 and plane[0].flags.writeable and plane[0].flags.c_contiguous
        return torch.from_numpy(plane[0][None] if alone else np.stack(plane)).to(device)
    pinned = torch.empty(shape, dtype=dtype, pin_memory=True)
    np.stack(plane, out=pinned.numpy())
    working, copying = torch.cuda.current_stream(device), _stream(device, "up")
    with torch.cuda.stream(copying):
        samples = pinned.to(device, non_blocking=True)
    working.wait_stream(copying)
    samples.record_stream(working)
    return samples


@cache
def _stream(device: torch.device, direction: str) -> torch.cuda.Stream:
    return torch.cuda.Stream(device)


def fetched(batches: Iterator[Batch]) -> Iterator[Restored]:
    """A GPU's batch is waited for only once the work on the next is queued behind it."""
    on_the_way: _Download | None = None
    for download in map(_Download, batches):
        if on_the_way:
            yield from on_the_way.pictures()
        on_the_way = download
        if download.on_host:
            yield from download.pictures()
            on_the_way = None
        del download  # or its planes would be kept while the next are made
    if on_the_way:
        yield from on_the_way.pictures()


class _Download:
    def __init__(self, batch: Batch) -> None:
        self.on_host, self._indices, self._names = on_host(batch.planes[0]), batch.indices, list(batch.notes)
        changed = [None if plane is source else plane for plane, source in zip(batch.planes, batch.source, strict=True)]
        notes = torch.stack([note.float() for note in batch.notes.values()], 1) if batch.notes else None
        self._parts, self._arrival = [*changed, batch.repaired, notes, batch.found.get(REPAIRS)], None
        if batch.device.type == "cuda":
            copying = _stream(batch.device, "down")
            copying.wait_stream(torch.cuda.current_stream(batch.device))
            with torch.cuda.stream(copying):
                self._parts = [None if part is None else _copied(part, copying) for part in self._parts]
            self._arrival = copying.record_event()

    def pictures(self) -> Iterator[Restored]:
        if self._arrival:
            self._arrival.synchronize()
        arrays = [None if part is None else part.numpy() for part in self._parts]
        for slot, index in enumerate(self._indices):
            *planes, repaired, values, rows = (None if array is None else array[slot] for array in arrays)
            named = zip(self._names, [] if values is None else values.tolist(), strict=True)
            notes = {name: value for name, value in named if not np.isnan(value)}
            repaired = repaired if repaired is not None and repaired.any() else None
            yield Restored(index, tuple(planes), repaired, notes, [] if rows is None else read_repairs(rows))


def _copied(tensor: Tensor, stream: torch.cuda.Stream) -> Tensor:
    tensor.record_stream(stream)
    return tensor.to("cpu", non_blocking=True)  # into pinned memory
