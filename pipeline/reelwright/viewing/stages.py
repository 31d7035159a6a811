"""The stages that frame a picture, and that give it a look."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from reelwright.motion.warp import resize, size_of
from reelwright.pixels import PixelFormat
from reelwright.shots.shot import Area
from reelwright.stages.batch import Batch
from reelwright.stages.stage import Pass, Stage, Window
from reelwright.stages.units import LUMA_WEIGHTS, WORKING_GAMMA, from_units, movable, to_units
from reelwright.tensor_cache import tensor_cache
from reelwright.viewing.look import Look, lattice, read_lut

# Points on each side of the table that a look is baked into. A log scan's shadows need so many.
TABLE_SIDE = 97

LumaWeights = tuple[float, float]
"""Of red and of blue."""


class Reframe(Stage):
    """The frame becomes this area of it, which is black where it reaches beyond."""

    def __init__(self, area: Area) -> None:
        self.area = area

    def passes(self) -> Sequence[Pass]:
        return (Pass(self._framed),)

    def _framed(self, window: Window) -> Batch:
        batch, format, planes = window.batch, window.batch.format, []
        for plane, samples in enumerate(batch.planes):
            (rows, columns), (height, width) = self.area.slices(format, plane), size_of(samples)
            margins = -columns.start, columns.stop - width, -rows.start, rows.stop - height
            black = np.array(format.levels(plane)[0], format.dtype)
            value = (black.view(np.int16) if black.dtype == np.uint16 else black).item()
            planes.append(functional.pad(movable(samples), margins, value=value).view(samples.dtype).contiguous())
        return replace(batch, planes=tuple(planes))


class Grade(Stage):
    def __init__(self, look: Look, luma_weights: LumaWeights = (LUMA_WEIGHTS[0], LUMA_WEIGHTS[2])) -> None:
        self.look, self.luma_weights = look, luma_weights
        self._lut = read_lut(look.lut) if look.lut else None
        self.weights = (Path(look.lut),) if look.lut else ()

    def passes(self) -> Sequence[Pass]:
        return (Pass(self._graded),)

    def _graded(self, window: Window) -> Batch:
        batch, format = window.batch, window.batch.format
        table = _table(self.look, format, self.luma_weights, batch.device, self._lut)

        def graded(*planes: Tensor) -> tuple[Tensor, ...]:
            units = [resize(to_units(own, format, plane), batch.size) for plane, own in enumerate(planes)]
            places = torch.stack(units * (3 // len(units)), -1).sub_(_origin(format, batch.device)).mul_(2).sub_(1)
            found = functional.grid_sample(table, places[None], padding_mode="border", align_corners=True)[0]
            return tuple(
                from_units(resize(found[plane], size_of(own)), format, plane) for plane, own in enumerate(planes)
            )

        count = format.colour_planes
        return replace(batch, planes=(*batch.pointwise(graded, *batch.planes[:count]), *batch.planes[count:]))


def to_rgb(format: PixelFormat, luma_weights: LumaWeights) -> np.ndarray:
    """(3, 3): `planes @ matrix` is RGB."""
    if format.family != "yuv":
        return np.eye(3)
    red, blue = luma_weights
    luma = np.array([red, 1 - red - blue, blue])
    return np.linalg.inv([luma, ((0, 0, 1) - luma) / (2 - 2 * blue), ((1, 0, 0) - luma) / (2 - 2 * red)]).T


@tensor_cache(4)
def _origin(format: PixelFormat, device: torch.device) -> Tensor:
    return torch.tensor([-0.5 * format.is_chroma(plane) for plane in range(3)], device=device)


@tensor_cache(2)
def _table(look: Look, format: PixelFormat, luma_weights: LumaWeights, device: torch.device, lut: object) -> Tensor:
    """(1, planes, side, side, side): from the planes' units to the same. A `lut` that is read anew makes it anew."""
    matrix = to_rgb(format, luma_weights)
    shown = look.shown((lattice(TABLE_SIDE) + _origin(format, torch.device("cpu")).numpy()) @ matrix)
    if format.linear:  # the copy's writer takes light, and encodes it as sRGB
        shown = np.where(shown < 0.04045, shown / 12.92, ((shown + 0.055) / 1.055) ** 2.4) ** (1 / WORKING_GAMMA)
    planes = shown.mean(-1, keepdims=True) if format.family == "grey" else shown @ np.linalg.inv(matrix)
    return torch.from_numpy(planes).to(device, torch.float32).permute(3, 0, 1, 2)[None].contiguous()
