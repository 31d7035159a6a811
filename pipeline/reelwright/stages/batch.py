"""Consecutive pictures of a shot on their way through the stages."""

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar, cast

import torch
from torch import Tensor

from reelwright.kernels import on_host
from reelwright.pixels import PixelFormat
from reelwright.stages.units import from_units, luma_of, movable, select_samples, to_units

Tensors = TypeVar("Tensors", bound=Tensor | tuple[Tensor, ...])

# Pictures that share a launch on a GPU, and the interpreter's time on a CPU. Sums round by shape, so these are part
# of the method.
DEVICE_GROUP, HOST_GROUP = 64, 8
# In pixels. Larger frames come in smaller groups, since fewer of them fit in memory at once.
LARGE_FRAME = 4_000_000
HOST_HALVINGS = 500_000, 1_000_000, LARGE_FRAME


def group_size(on: Tensor, size: Sequence[int]) -> int:
    pixels = size[0] * size[1]
    if on_host(on):
        return HOST_GROUP >> sum(pixels > limit for limit in HOST_HALVINGS)
    return DEVICE_GROUP // (2 if pixels > LARGE_FRAME else 1)


@dataclass(frozen=True)
class Batch:
    """Every tensor's first axis runs over the T pictures. Tensors are shared, and never changed in place.

    Samples stay in their native type between stages, so that what no stage touches is the source's very value.
    A batch is all or part of one *group*. Groups have a fixed size, and are counted from the shot's start.
    """

    indices: range
    """They count the distinct pictures of the shot from 0."""
    format: PixelFormat
    planes: tuple[Tensor, ...]
    """Each (T, h, w)."""
    source: tuple[Tensor, ...]
    """The planes as they entered the first stage."""
    repaired: Tensor | None = None
    """(T, H, W) bool: the pixels that were replaced."""
    notes: Mapping[str, Tensor] = field(default_factory=dict)
    """Each (T,): what the stages measured, for the metric logs."""
    found: Mapping[str, Tensor] = field(default_factory=dict)
    """What a pass leaves for later ones, such as the flow. It is small."""
    sparse: Mapping[str, Any] = field(default_factory=dict)
    """The same for what has no axis of pictures. A part of the batch gets all of it."""
    shot_length: int = sys.maxsize

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def size(self) -> tuple[int, int]:
        """Height and width."""
        return self.planes[0].shape[1], self.planes[0].shape[2]

    @property
    def device(self) -> torch.device:
        return self.planes[0].device

    def original(self) -> Self:
        return replace(self, planes=self.source)

    def units(self, plane: int) -> Tensor:
        """One plane, (T, h, w), in units. The result is the caller's to change."""
        return to_units(self.planes[plane], self.format, plane)

    def luma(self) -> Tensor:
        """(T, H, W) in units."""
        return luma_of(self.units, self.format)

    def with_units(self, plane: int, values: Tensor, where: Tensor | None = None) -> Self:
        """Replace one plane, or only the pixels of it where the bool mask `where` is set."""
        samples = from_units(values, self.format, plane)
        if where is not None:
            samples = select_samples(where, samples, self.planes[plane])
        return self.with_samples(plane, samples)

    def with_samples(self, plane: int, samples: Tensor) -> Self:
        return replace(self, planes=(*self.planes[:plane], samples, *self.planes[plane + 1 :]))

    def with_repairs(self, mask: Tensor) -> Self:
        return replace(self, repaired=mask if self.repaired is None else self.repaired | mask)

    def with_notes(self, **notes: Tensor) -> Self:
        return replace(self, notes={**self.notes, **notes})

    def with_found(self, **found: Tensor) -> Self:
        return replace(self, found={**self.found, **found})

    def without_found(self, *names: str) -> Self:
        return replace(self, found={name: value for name, value in self.found.items() if name not in names})

    def in_groups(self, work: Callable[..., Tensors], *tensors: Tensor, heavy: bool = False) -> Tensors:
        """`work` on tensors (T, ...) that are padded to the whole group, so that no bit depends on the batch's size.

        All sums, matrix products and convolutions belong here. A CPU takes `heavy` work picture by picture, which
        keeps it in the cache, and does not pad a group beyond the shot's end.
        """
        if heavy and on_host(tensors[0]):
            return self.pointwise(work, *tensors)
        group = group_size(tensors[0], self.size)
        first = self.indices.start % group
        if on_host(tensors[0]):
            group = min(group, self.shot_length - (self.indices.start - first))
        if len(self) == group:
            return work(*tensors)
        slots = torch.arange(-first, group - first, device=tensors[0].device).clamp_(0, len(self) - 1)
        result = work(*(movable(tensor)[slots].view(tensor.dtype) for tensor in tensors))
        own = slice(first, first + len(self))
        return cast(Tensors, result[own] if isinstance(result, Tensor) else tuple(part[own] for part in result))

    def pointwise(self, work: Callable[..., Tensors], *tensors: Tensor) -> Tensors:
        """`work` on tensors (T, ...) that are too large to pad. It may filter, sample and sort, but not sum."""
        if len(self) == 1 or not on_host(tensors[0]):
            return work(*tensors)
        results: list[Any] = [work(*picture) for picture in zip(*(tensor.split(1) for tensor in tensors), strict=True)]
        if isinstance(results[0], Tensor):
            return cast(Tensors, torch.cat(results))
        return cast(Tensors, tuple(map(torch.cat, zip(*results, strict=True))))

    def part(self, indices: range) -> Self:
        if indices == self.indices:
            return self
        own = slice(indices.start - self.indices.start, indices.stop - self.indices.start)
        return self._made(indices, lambda pick: pick(self)[own])

    def singles(self) -> Iterator[Self]:
        return (self.part(range(index, index + 1)) for index in self.indices)

    @classmethod
    def joined(cls, batches: Sequence[Self]) -> Self:
        """Of consecutive batches that have been through the same work."""
        if len(batches) == 1:
            return batches[0]
        indices = range(batches[0].indices.start, batches[-1].indices.stop)
        return batches[0]._made(indices, lambda pick: torch.cat([pick(batch) for batch in batches]), batches)

    def _made(self, indices: range, make: Callable[[Callable[[Any], Tensor]], Tensor], of: Sequence[Self] = ()) -> Self:
        """A plane that is still the source's very tensor stays so."""
        count = range(len(self.planes))
        source = tuple(make(lambda batch, n=n: batch.source[n]) for n in count)  # type: ignore[misc]
        changed = [any(batch.planes[n] is not batch.source[n] for batch in of or (self,)) for n in count]
        return replace(
            self,
            indices=indices,
            planes=tuple(make(lambda batch, n=n: batch.planes[n]) if changed[n] else source[n] for n in count),  # type: ignore[misc]
            source=source,
            repaired=None if self.repaired is None else make(lambda batch: batch.repaired),
            notes={name: make(lambda batch, name=name: batch.notes[name]) for name in self.notes},  # type: ignore[misc]
            found={name: make(lambda batch, name=name: batch.found[name]) for name in self.found},  # type: ignore[misc]
        )
