"""Stages compute in *units*: float32 with black at 0, white at 1 and neutral chroma at 0."""

from collections.abc import Callable

import torch
from torch import Tensor

from reelwright.pixels import PixelFormat

LUMA_WEIGHTS = (0.299, 0.587, 0.114)
# Linear scans are restored on this curve, where equal steps look about equal.
WORKING_GAMMA = 2.2


def luma_of(units: Callable[[int], Tensor], format: PixelFormat) -> Tensor:
    """From a function that gives each plane in units."""
    if format.family != "rgb":
        return units(0)
    red, green, blue = LUMA_WEIGHTS
    return (units(0) * red).add_(units(1), alpha=green).add_(units(2), alpha=blue)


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


def movable(samples: Tensor) -> Tensor:
    """The same bits in a type that every device can index and select. `.view(samples.dtype)` undoes it."""
    return samples.view(torch.int16) if samples.dtype == torch.uint16 else samples


def select_samples(mask: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """`torch.where` for native samples."""
    return torch.where(mask, movable(chosen), movable(other)).view(other.dtype)


def _signed_power(values: Tensor, exponent: float) -> Tensor:
    return values.abs().pow_(exponent).copysign_(values)
