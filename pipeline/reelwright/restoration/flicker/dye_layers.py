"""Pictures as the layers that flicker each by itself: one of silver, or red, green and blue."""

import torch
from torch import Tensor
from torch.nn import functional

from reelwright.motion.warp import Size, reduced
from reelwright.stages.batch import Batch
from reelwright.stages.units import LUMA_WEIGHTS

RED, GREEN, BLUE = LUMA_WEIGHTS
# Blue and red minus luma, for one unit of U and of V.
BLUE_PER_U = 2 * (1 - BLUE)
RED_PER_V = 2 * (1 - RED)


def dye_layers(batch: Batch) -> Tensor:
    """(T, 1, H, W) or (T, 3, H, W) in units."""
    (height, width), (rows, columns) = batch.size, batch.format.chroma_step
    first, *others = (batch.units(plane) for plane in range(batch.format.colour_planes))
    spread = (plane.repeat_interleave(rows, 1).repeat_interleave(columns, 2)[:, :height, :width] for plane in others)
    return _as_layers(batch, first, *spread)


def reduced_layers(batch: Batch, size: Size) -> Tensor:
    """The same at another size, and no darker than black."""
    planes = (reduced(batch, plane, size)[:, 0] for plane in range(batch.format.colour_planes))
    return _as_layers(batch, *planes).clamp_(min=0)


def _as_layers(batch: Batch, *planes: Tensor) -> Tensor:
    if batch.format.family != "yuv":
        return torch.stack(planes, 1)
    blue, red = planes[1] * BLUE_PER_U, planes[2] * RED_PER_V
    return torch.stack([red, -(RED * red + BLUE * blue) / GREEN, blue], 1).add_(planes[0][:, None])


def with_change(picture: Batch, change: Tensor) -> Batch:
    """Add `change` (C, H, W) to one picture's dye layers. Black-and-white stored as colour stays exactly grey."""
    planes = [picture.units(plane) for plane in range(picture.format.colour_planes)]
    if picture.format.family == "grey":
        steps = list(change)
    elif picture.format.family == "rgb":
        grey = ((planes[0] == planes[1]) & (planes[1] == planes[2])).all()
        steps = list(torch.where(grey, change[1], change))
    else:
        grey = ((planes[1] == 0) & (planes[2] == 0)).all()
        red, green, blue = torch.where(grey, change[1], change)
        luma = green + RED * (red - green) + BLUE * (blue - green)
        chroma = torch.stack([(blue - luma) / BLUE_PER_U, (red - luma) / RED_PER_V])
        steps = [luma, *functional.avg_pool2d(chroma, picture.format.chroma_step, ceil_mode=True)]
    for plane, (values, step) in enumerate(zip(planes, steps, strict=True)):
        picture = picture.with_units(plane, values + step, where=step != 0)
    return picture


def with_flicker_removed(picture: Batch, change: Tensor) -> Batch:
    return with_change(picture, change).with_notes(flicker_correction=change.abs().mean()[None])
