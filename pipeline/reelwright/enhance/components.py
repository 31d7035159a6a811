"""A single picture as luma and two colour differences, which is what the networks work on, and back."""

from dataclasses import replace

from torch import Tensor

from reelwright.enhance.filters import enlarge
from reelwright.stages.batch import Batch
from reelwright.stages.units import LUMA_WEIGHTS, from_units, movable, select_samples

RED, GREEN, BLUE = LUMA_WEIGHTS


def split_components(picture: Batch) -> list[Tensor]:
    """Each (h, w) in units, luma first."""
    if picture.format.family != "rgb":
        return [picture.units(plane)[0] for plane in range(picture.format.colour_planes)]
    luma = picture.luma()[0]
    return [luma, (picture.units(2)[0] - luma) / 2, (picture.units(0)[0] - luma) / 2]


def with_components(picture: Batch, components: list[Tensor], scale: int = 1, where: Tensor | None = None) -> Batch:
    """Replace the first components. The others, and alpha, are kept: as they are, or enlarged by `scale`.

    `where` says which rows to replace, counted in each plane's own, or with one value whether to replace any.
    """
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
        samples = from_units(values[None, :rows, :columns], format, plane).contiguous()
        planes[plane] = samples if where is None else select_samples(where[:rows, None], samples, planes[plane])
    if scale == 1:
        return replace(picture, planes=tuple(planes))
    if format.alpha:
        planes[-1] = _repeat(planes[-1], scale)
    repaired = None if picture.repaired is None else _repeat(picture.repaired, scale)
    return replace(picture, planes=tuple(planes), repaired=repaired)


def _repeat(samples: Tensor, scale: int) -> Tensor:
    return movable(samples).repeat_interleave(scale, 1).repeat_interleave(scale, 2).view(samples.dtype)
