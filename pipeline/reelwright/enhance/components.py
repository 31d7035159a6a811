"""Any picture as luma and two colour differences, which is what the networks work on, and back."""

from dataclasses import replace

import torch
from torch import Tensor

from reelwright.enhance.filters import enlarge
from reelwright.stages.picture import LUMA_WEIGHTS, Picture, from_units

RED, GREEN, BLUE = LUMA_WEIGHTS


def split_components(picture: Picture) -> list[Tensor]:
    """In units, luma first."""
    if picture.format.family != "rgb":
        return [picture.units(plane) for plane in range(picture.format.colour_planes)]
    luma = picture.luma()
    return [luma, (picture.units(2) - luma) / 2, (picture.units(0) - luma) / 2]


def with_components(picture: Picture, components: list[Tensor], scale: int = 1) -> Picture:
    """Replace the first components. The others, and alpha, are kept: as they are, or enlarged by `scale`."""
    format = picture.format
    if scale > 1 or format.family == "rgb":
        others = split_components(picture)[len(components) :]
        components = components + [enlarge(other, scale) if scale > 1 else other for other in others]
    if format.family == "rgb":
        luma, blue, red = components
        components = [luma + 2 * red, luma - (RED * red + BLUE * blue) * (2 / GREEN), luma + 2 * blue]
    height, width = (side * scale for side in picture.size)
    planes = list(picture.planes)
    for plane, values in enumerate(components):
        rows, columns = format.plane_shape(plane, height, width)
        planes[plane] = from_units(values[:rows, :columns], format, plane).contiguous()
    if scale == 1:
        return replace(picture, planes=tuple(planes))
    if format.alpha:
        planes[-1] = _repeat(planes[-1], scale)
    repaired = None if picture.repaired is None else _repeat(picture.repaired, scale)
    return replace(picture, planes=tuple(planes), repaired=repaired)


def _repeat(samples: Tensor, scale: int) -> Tensor:
    plain = samples.view(torch.int16) if samples.dtype == torch.uint16 else samples
    return plain.repeat_interleave(scale, 0).repeat_interleave(scale, 1).view(samples.dtype)
