"""A picture as the layers that flicker each by itself: one of silver, or red, green and blue."""

import torch
from torch import Tensor
from torch.nn import functional

from reelwright.stages.picture import LUMA_WEIGHTS, Picture

RED, GREEN, BLUE = LUMA_WEIGHTS
# Blue and red minus luma, for one unit of U and of V.
BLUE_PER_U = 2 * (1 - BLUE)
RED_PER_V = 2 * (1 - RED)


def dye_layers(picture: Picture) -> Tensor:
    """(1, H, W) or (3, H, W) in units."""
    if picture.format.family != "yuv":
        return torch.stack([picture.units(plane) for plane in range(picture.format.colour_planes)])
    height, width = picture.size
    rows, columns = picture.format.chroma_step
    chroma = torch.stack([picture.units(1) * BLUE_PER_U, picture.units(2) * RED_PER_V])
    blue, red = chroma.repeat_interleave(rows, 1).repeat_interleave(columns, 2)[:, :height, :width]
    return picture.units(0) + torch.stack([red, -(RED * red + BLUE * blue) / GREEN, blue])


def with_change(picture: Picture, change: Tensor) -> Picture:
    """Add `change` to the picture's dye layers. Black-and-white that is stored as colour stays exactly grey."""
    if picture.format.family == "grey":
        return picture.with_units(0, picture.units(0) + change[0], where=change[0] != 0)
    planes = [picture.units(plane) for plane in range(3)]
    if picture.format.family == "rgb":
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


def with_flicker_removed(picture: Picture, change: Tensor) -> Picture:
    return with_change(picture, change).with_notes(flicker_correction=float(change.abs().mean()))
