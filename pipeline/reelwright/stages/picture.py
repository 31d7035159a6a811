"""A picture on its way through the stages."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from reelwright.pixels import PixelFormat, Planes
from reelwright.stages.units import LUMA_WEIGHTS, WORKING_GAMMA


@dataclass(frozen=True)
class Link:
    """Where a picture's content lies in a neighbour, at the reduced size that motion is estimated at."""

    flow: Tensor
    """(2, h, w): x and y, in pixels of that size."""
    visible: Tensor
    """(1, h, w): 1 where the motion could be followed, 0 where it is occluded or out of frame."""


@dataclass(frozen=True)
class Picture:
    """Samples stay in their native type between stages, so that what no stage touches is the source's very value.

    Stages compute in *units*: float32 with black at 0, white at 1 and neutral chroma at 0.
    Tensors are shared between pictures and never changed in place.
    """

    index: int
    """Counts the distinct pictures of the shot from 0."""
    format: PixelFormat
    planes: tuple[Tensor, ...]
    source: tuple[Tensor, ...]
    """The planes as they entered the first stage."""
    to_previous: Link | None = None
    to_next: Link | None = None
    repaired: Tensor | None = None
    """(H, W) bool: the pixels that were replaced."""
    notes: Mapping[str, float | Tensor] = field(default_factory=dict)
    """What the stages measured, for the metric logs. A tensor holds one number, and may stay on its device."""

    @classmethod
    def from_planes(cls, index: int, format: PixelFormat, planes: Planes, device: torch.device | str = "cpu") -> Self:
        tensors = tuple(torch.from_numpy(plane if plane.flags.writeable else plane.copy()) for plane in planes)
        if torch.device(device).type == "cuda":
            tensors = tuple(tensor.pin_memory() for tensor in tensors)
        tensors = tuple(tensor.to(device, non_blocking=True) for tensor in tensors)
        return cls(index, format, tensors, tensors)

    def to_planes(self) -> Planes:
        return tuple(plane.cpu().numpy() for plane in self.planes)

    @property
    def size(self) -> tuple[int, int]:
        """Height and width."""
        return self.planes[0].shape[0], self.planes[0].shape[1]

    @property
    def device(self) -> torch.device:
        return self.planes[0].device

    def original(self) -> Self:
        return replace(self, planes=self.source)

    def units(self, plane: int) -> Tensor:
        """One plane, (h, w), in units. The result is the caller's to change."""
        return to_units(self.planes[plane], self.format, plane)

    def luma(self) -> Tensor:
        """(H, W) in units."""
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

    def with_notes(self, **notes: float | Tensor) -> Self:
        return replace(self, notes={**self.notes, **notes})

    def read_notes(self) -> dict[str, float]:
        return {name: float(note) if isinstance(note, Tensor) else note for name, note in self.notes.items()}


def luma_of(units: Callable[[int], Tensor], format: PixelFormat) -> Tensor:
    """From a function that gives each plane in units, as a tensor that may be changed."""
    if format.family != "rgb":
        return units(0)
    red, green, blue = LUMA_WEIGHTS
    return units(0).mul_(red).add_(units(1), alpha=green).add_(units(2), alpha=blue)


def to_units(samples: Tensor, format: PixelFormat, plane: int) -> Tensor:
    zero, span = format.levels(plane)
    values = samples.to(torch.float32, copy=True)
    if format.floating:
        values.nan_to_num_(0.0, 0.0, 0.0)
    values = (values.sub_(zero) if zero else values).mul_(1 / span)
    return _signed_power(values, 1 / WORKING_GAMMA) if format.linear else values


def from_units(values: Tensor, format: PixelFormat, plane: int) -> Tensor:
    if format.linear:
        values = _signed_power(values, WORKING_GAMMA)
    if format.floating:
        return values
    zero, span = format.levels(plane)
    codes = (values * span).add_(zero + 0.5).clamp_(0, format.peak)
    return codes.to(torch.uint8 if format.bits == 8 else torch.uint16)


def select_samples(mask: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """`torch.where` for native samples: not every device has it for uint16."""
    if chosen.dtype != torch.uint16:
        return torch.where(mask, chosen, other)
    return torch.where(mask, chosen.view(torch.int16), other.view(torch.int16)).view(torch.uint16)


def _signed_power(values: Tensor, exponent: float) -> Tensor:
    return values.abs().pow_(exponent).copysign_(values)
