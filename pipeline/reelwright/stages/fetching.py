"""Brings restored pictures back from a GPU without making it idle."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import starmap

import torch
from torch import Tensor

from reelwright.compiled import on_host
from reelwright.stages.picture import Picture

# Pictures. By the time that one is waited for, the work on this many later ones is queued behind its copy.
LAG = 2


def fetched(pictures: Iterator[Picture]) -> Iterator[Picture]:
    """With their changed planes, their repairs and their notes on the host."""
    on_the_way: deque[tuple[Picture, Callable[[], None]]] = deque()
    for picture in pictures:
        if on_host(picture.source[0]):
            yield picture
        else:
            on_the_way.append((_sent(picture), _mark(picture.source[0].device)))
        del picture  # or its planes would be kept while the next is made
        if len(on_the_way) > LAG:
            yield _arrived(*on_the_way.popleft())
    yield from starmap(_arrived, on_the_way)


def _sent(picture: Picture) -> Picture:
    """Its values are not to be read until they have arrived."""
    changed = zip(picture.planes, picture.source, strict=True)
    planes = tuple(plane if plane is source else _copy(plane) for plane, source in changed)
    held = {name: note.float().reshape(()) for name, note in picture.notes.items() if isinstance(note, Tensor)}
    notes = dict(zip(held, _copy(torch.stack(list(held.values()))), strict=True)) if held else {}
    repaired = None if picture.repaired is None else _copy(picture.repaired)
    return replace(picture, planes=planes, repaired=repaired).with_notes(**notes)


def _copy(tensor: Tensor) -> Tensor:
    return tensor.to("cpu", non_blocking=True)  # into pinned memory


def _mark(device: torch.device) -> Callable[[], None]:
    """What waits for all that has been queued on the device so far, and for nothing later."""
    return torch.accelerator.current_stream(device).record_event().synchronize


def _arrived(picture: Picture, wait: Callable[[], None]) -> Picture:
    wait()
    return picture
