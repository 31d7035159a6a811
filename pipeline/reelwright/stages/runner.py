"""Streams pictures through the stages in batches. It owns the windows, the batches' size and the retries."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice

import torch

from reelwright.errors import FilmError
from reelwright.pixels import PixelFormat, Planes
from reelwright.stages.batch import Batch, group_size
from reelwright.stages.stage import Box, Pass, ShotFacts, Stage, Window, total_reach
from reelwright.stages.transfers import Restored, fetched, uploaded

# A picture that is held has its source and its present samples. Work on it needs this many bytes a pixel more.
COPIES, WORKING_BYTES = 2, 40
# Of a GPU's free memory. The rest is for the groups' small work, and for other workers.
MEMORY_SHARE = 0.7


@dataclass
class _Pace:
    """A power of two, so that batches divide a group."""

    size: int


def restore_pictures(
    stages: Sequence[Stage],
    pictures: Iterable[Planes],
    format: PixelFormat,
    shot: ShotFacts,
    wanted: range,
    device: torch.device | str = "cpu",
    boxes: Sequence[Box] = (),
    batch_size: int | None = None,
) -> Iterator[Restored]:
    """Take the pictures of `shot.around(wanted, total_reach(stages))`, and yield those of `wanted` on the host."""
    return fetched(run_stages(stages, pictures, format, shot, wanted, device, boxes, batch_size))


@torch.inference_mode()
def run_stages(
    stages: Sequence[Stage],
    pictures: Iterable[Planes],
    format: PixelFormat,
    shot: ShotFacts,
    wanted: range,
    device: torch.device | str = "cpu",
    boxes: Sequence[Box] = (),
    batch_size: int | None = None,
) -> Iterator[Batch]:
    """The same, but the results stay on the device. No bit of them depends on `wanted` or on `batch_size`."""
    passes, arriving = [one for stage in stages for one in stage.passes()], iter(pictures)
    first = next(arriving)
    group = group_size(torch.empty(0, device=device), first[0].shape)
    pace = _Pace(
        _power_of_two(batch_size, group) if batch_size else _fitting_size(first, passes, torch.device(device), group)
    )
    stream = _batched(chain([first], arriving), format, shot, shot.around(wanted, total_reach(stages)), device, pace)
    del first
    for position, one in enumerate(passes):
        later = sum(other.reach for other in passes[position + 1 :])
        stream = _run(one, stream, shot, shot.around(wanted, later), boxes, pace)
    try:
        yield from stream
    except torch.OutOfMemoryError as error:
        raise FilmError(
            f"{device} has too little free memory for these frames, even one at a time; "
            "lower cluster.workers_per_gpu or flicker.window, or use a larger card"
        ) from error


def batch_size_within(memory: float, picture: Planes, passes: Sequence[Pass], group: int) -> int:
    """The largest batch whose frames and work fit these bytes of a device."""
    held = COPIES * sum(plane.nbytes for plane in picture)
    for_each = held * (2 + sum(one.reach > 0 for one in passes)) + WORKING_BYTES * picture[0].size
    return _power_of_two((MEMORY_SHARE * memory - held * sum(one.reach for one in passes)) / for_each, group)


def _fitting_size(picture: Planes, passes: Sequence[Pass], device: torch.device, group: int) -> int:
    if device.type != "cuda":
        return group
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return batch_size_within(torch.cuda.mem_get_info(device)[0] + cached, picture, passes, group)


def _power_of_two(room: float, most: int) -> int:
    return 1 << (int(min(max(room, 1), most)).bit_length() - 1)


def _next_batch(start: int, stop: int, size: int) -> range:
    return range(start, min(stop, (start // size + 1) * size))


def _batched(
    pictures: Iterator[Planes],
    format: PixelFormat,
    shot: ShotFacts,
    needed: range,
    device: torch.device | str,
    pace: _Pace,
) -> Iterator[Batch]:
    start = needed.start
    while start < needed.stop:
        indices = _next_batch(start, needed.stop, pace.size)
        yield uploaded(list(islice(pictures, len(indices))), indices, format, torch.device(device), shot.length)
        start = indices.stop


def _run(
    one: Pass, arriving: Iterator[Batch], shot: ShotFacts, wanted: range, boxes: Sequence[Box], pace: _Pace
) -> Iterator[Batch]:
    held: deque[Batch] = deque()
    start = wanted.start
    while start < wanted.stop:
        while not held or held[-1].indices.stop <= start:
            held.append(next(arriving))
        stop = next(batch.indices.stop for batch in held if start in batch.indices)
        indices = _next_batch(start, min(stop, wanted.stop), pace.size)
        while held[-1].indices.stop < shot.around(indices, one.reach).stop:
            held.append(next(arriving))
        if results := _attempt(one, held, indices, shot, boxes, pace):
            start = indices.stop
            _let_go(held, start, one)
            yield results.pop()  # a variable would keep its frames while the next is made


def _attempt(
    one: Pass, held: deque[Batch], indices: range, shot: ShotFacts, boxes: Sequence[Box], pace: _Pace
) -> list[Batch]:
    """The result, or nothing if batches have had to shrink."""
    own = next(batch for batch in held if indices.start in batch.indices).part(indices)
    try:
        return [one.work(Window(own, shot, tuple(held), boxes))]
    except torch.OutOfMemoryError:
        if len(indices) == 1:
            raise
    pace.size = _power_of_two(len(indices) - 1, pace.size)
    return []


def _let_go(held: deque[Batch], start: int, one: Pass) -> None:
    while held and held[0].indices.stop <= start - one.reach:
        held.popleft()
    if not one.reads_samples:
        for place in range(len(held)):
            if held[place].planes and held[place].indices.stop <= start:
                held[place] = replace(held[place], planes=(), source=(), repaired=None, sparse={})
