"""Moves pictures back into place, and fills the edge that this bares from their neighbours.

A *view* (..., 2, 3) is the affine map from a luma pixel of the result to the same spot in a picture. Both are counted
from the frame's centre.
"""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from reelwright.motion.warp import Size, pair, pixel_grid, size_of
from reelwright.pixels import PixelFormat
from reelwright.stages.batch import Batch
from reelwright.stages.repairs import REPAIRS
from reelwright.stages.stage import Window
from reelwright.stages.units import from_units, movable, select_samples, to_units
from reelwright.tensor_cache import tensor_cache

# As a share of the frame's height. A larger jump is the camera's, or a bump, and is left as it is.
GREATEST_MOVE = 0.04


def view_of(move: Tensor) -> Tensor:
    """From (..., 4): x and y in pixels, and a clockwise turn and a growth, in radians and as a share."""
    x, y, turn, growth = move.unbind(-1)
    cosine, sine = (1 + growth) * turn.cos(), (1 + growth) * turn.sin()
    return torch.stack([cosine, -sine, x, sine, cosine, y], -1).unflatten(-1, (2, 3))


def resampled(window: Window, views: Tensor, moved: Tensor) -> Batch:
    """The `moved` (T,) pictures in their own view, the middle one of `views` (T, 2 reach + 1, 2, 3).

    The neighbours' views, nearest first, fill what that bares. One of NaN is not used.
    """
    batch, reach, format = window.batch, views.shape[1] // 2, window.batch.format
    depth = 2 * math.ceil(GREATEST_MOVE * batch.size[0]) + 1
    for plane in range(format.colour_planes):
        steps = format.chroma_step if format.is_chroma(plane) else (1, 1)
        near = window.around(lambda other, plane=plane: movable(other.planes[plane]), reach)  # type: ignore[misc]
        work = partial(_composed, format=format, plane=plane, steps=steps, depth=depth)
        samples = batch.pointwise(work, near.view(batch.planes[plane].dtype), views)
        batch = batch.with_samples(plane, select_samples(moved[:, None, None], samples, batch.planes[plane]))
    if batch.repaired is not None:
        shifted = batch.pointwise(partial(_seen, mode="nearest"), batch.repaired.float(), views[:, reach]) > 0
        batch = replace(batch, repaired=shifted)
    if REPAIRS in batch.found:
        batch = batch.with_found(**{REPAIRS: _moved_boxes(batch.found[REPAIRS], views[:, reach], batch.size)})
    return batch


def _places(views: Tensor, pixels: Tensor, steps: Size) -> Tensor:
    """(..., 2, n): where the `pixels` (2, n) of a plane with these steps lie in each view, from the centre."""
    scale = pair(steps[1], steps[0], views.device)[..., 0]
    (x, y), views = pixels * scale, views / scale
    return (views[..., :1] * x + views[..., 2:]).add_(views[..., 1:2] * y)


def _seen(images: Tensor, views: Tensor, steps: Size = (1, 1), mode: str = "bicubic") -> Tensor:
    height, width = size_of(images)
    grid = _places(views, _from_centre((height, width), images.device), steps).view(-1, 2, height, width)
    grid = grid.mul_(pair(2 / width, 2 / height, images.device)).permute(0, 2, 3, 1)
    return functional.grid_sample(images[:, None], grid, mode, "border", align_corners=False)[:, 0]


def _composed(near: Tensor, views: Tensor, format: PixelFormat, plane: int, steps: Size, depth: int) -> Tensor:
    (count, pictures, height, width), device = near.shape, near.device
    own = pictures // 2
    result = _seen(to_units(near[:, own], format, plane), views[:, own], steps).flatten(1)
    rim, pixels = _rim((height, width), depth, device)
    places, halves = _places(views, pixels, steps), pair(width / 2, height / 2, device)[..., 0]
    # The neighbours fade in over as much again as is bared, so that a difference of tone draws no seam.
    shift = places[:, own] - pixels
    outermost = (pixels + 2 * shift).clamp(0.5 - halves, halves - 0.5)
    share = (1 - (halves - places[:, own] * shift.sign()) / (shift.abs() + 1e-3)).amax(1).clamp_(0, 1)
    # One neighbour for the whole depth, if there is such a one, and else the nearest.
    covered, reaches = ((at.abs() < halves).all(2) for at in (places, places + (outermost - pixels)[:, None]))
    distance = (torch.arange(pictures, device=device) - own - 0.25).abs()
    nearness = (pictures - distance[:, None] + pictures * reaches) * (distance[:, None] > 0.5)
    best, chosen = (covered * nearness).max(1)
    places = places.take_along_dim(chosen[:, None, None], 1)[:, 0].nan_to_num_() + (halves - 0.5)
    corners = places.floor()
    (left, top), (right, lower) = corners.long().unbind(1), (places - corners).unbind(1)
    slots = torch.arange(count, device=device)[:, None]

    def read(row: Tensor, column: Tensor) -> Tensor:
        samples = movable(near)[slots, chosen, row.clamp(0, height - 1), column.clamp(0, width - 1)]
        return to_units(samples.view(near.dtype), format, plane)

    above, below = (read(row, left).lerp_(read(row, left + 1), right) for row in (top, top + 1))
    result[:, rim] = result[:, rim].lerp_(above.lerp_(below, lower), share * (best > 0))
    return from_units(result.view(count, height, width), format, plane)


@tensor_cache(8)
def _from_centre(size: Size, device: torch.device) -> Tensor:
    return (pixel_grid(size, device) - pair((size[1] - 1) / 2, (size[0] - 1) / 2, device)).flatten(1)


@tensor_cache(8)
def _rim(size: Size, depth: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The pixels that a move may bare or fade: their flat indices, and their places from the centre."""
    outer = torch.ones(size, dtype=torch.bool)
    outer[depth:-depth, depth:-depth] = False
    indices = outer.flatten().nonzero()[:, 0].to(device)
    return indices, _from_centre(size, device)[:, indices]


def _moved_boxes(rows: Tensor, views: Tensor, size: Size) -> Tensor:
    """The records' boxes go where their pixels went."""
    whole, views = pair(size[1], size[0], rows.device).view(2), views[:, None]
    halves, centres = rows[..., 2:4] / 2, rows[..., :2] + rows[..., 2:4] / 2 - whole / 2 - views[..., 2]
    centres = centres[..., :1] * views[..., 0, :2] + centres[..., 1:] * views[..., 1, :2] + whole / 2
    halves = halves + halves.flip(-1) * views[..., 1, :1].abs()
    first, last = (centres - halves).floor().clamp_(min=0), (centres + halves).ceil().minimum(whole)
    return torch.cat([first, last - first, rows[..., 4:5] * (last > first).all(-1, True), rows[..., 5:]], -1)
