"""The one pass over the full-size planes that takes their flicker out: equation 10 without its blotches."""

from functools import partial

import torch
from torch import Tensor

from reelwright.kernels import on_host
from reelwright.motion.warp import resize, size_of
from reelwright.pixels import PixelFormat
from reelwright.restoration.flicker.model import BEND_FLOOR, bent, change, fields_of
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
    if not format.floating and not format.linear:
        return _corrected_codes(samples, luma, fields, format, plane)
    values = to_units(samples, format, plane)
    tones = (to_units(luma, format, 0), values) if format.is_chroma(plane) else (values, bent(values))
    values += change(resize(fields, size_of(samples)).unbind(1), *tones)
    result = from_units(values, format, plane)
    return select_samples(flickers, result, samples)


def _corrected_codes(samples: Tensor, luma: Tensor, fields: Tensor, format: PixelFormat, plane: int) -> Tensor:
    """The same with half the passes: the way to units and back is folded into the small fields."""
    (gain, offset, bend), codes = fields.unbind(1), samples.float()
    (zero, span), (black, white) = format.levels(plane), format.levels(0)
    offset = offset.sub(gain, alpha=black / white) * span + 0.5
    if format.is_chroma(plane):
        fields, tones = torch.stack([gain * (span / white), offset - zero * bend, bend + 1], 1), (luma.float(), codes)
    else:
        raised = codes + (BEND_FLOOR * span - zero)
        tones = codes, (raised.clamp_(min=BEND_FLOOR * span) if zero else raised).sqrt_()
        fields = torch.stack([gain + 1, offset, bend * span**0.5], 1)
    return change(resize(fields, size_of(samples)).unbind(1), *tones).clamp_(0, format.peak).to(samples.dtype)
