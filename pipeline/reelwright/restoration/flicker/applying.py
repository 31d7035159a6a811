"""The one pass over the full-size planes that takes their flicker out: equation 10 without its blotches."""

from functools import partial

from torch import Tensor

from reelwright.kernels import on_host
from reelwright.motion.warp import resize, size_of
from reelwright.pixels import PixelFormat
from reelwright.restoration.flicker.model import bent, change, fields_of
from reelwright.stages.batch import Batch
from reelwright.stages.units import from_units, select_samples, to_units

# The fields are worked out on at most these rows and columns. Between them a line is within 0.4% of the finest cosine.
FIELD_GRID = 72, 96


def corrected(batch: Batch, coefficients: Tensor) -> Batch:
    """`coefficients` are (T, planes, terms). A picture whose own are all zero keeps its very samples."""
    format, result = batch.format, batch
    height, width = size_of(batch.planes[format.colour_planes - 1])
    fields = batch.in_groups(
        partial(fields_of, size=(min(FIELD_GRID[0], height), min(FIELD_GRID[1], width))), coefficients
    )
    flickers = coefficients.any(2)[..., None, None]
    luma = batch.planes[0][:, :: format.chroma_step[0], :: format.chroma_step[1]]
    for plane in range(format.colour_planes):
        if not on_host(flickers) or flickers[:, plane].any():
            work = partial(_corrected_plane, format=format, plane=plane)
            own = batch.planes[plane], luma, fields[:, plane], flickers[:, plane]
            result = result.with_samples(plane, batch.pointwise(work, *own))
    return result


def _corrected_plane(
    samples: Tensor, luma: Tensor, fields: Tensor, flickers: Tensor, format: PixelFormat, plane: int
) -> Tensor:
    values = to_units(samples, format, plane)
    tones = (to_units(luma, format, 0), values) if format.is_chroma(plane) else (values, bent(values))
    values += change(resize(fields, size_of(samples)).unbind(1), *tones)
    result = from_units(values, format, plane)
    return select_samples(flickers, result, samples) if format.floating or format.linear else result
