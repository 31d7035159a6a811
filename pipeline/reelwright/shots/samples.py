"""Native samples between a stored frame and a picture. A plane is copied only where something in it changes."""

from collections.abc import Sequence

import cv2
import numpy as np

from reelwright.pixels import PixelFormat, Planes
from reelwright.shots.borders import MATTE_LEVEL
from reelwright.shots.shot import Area
from reelwright.stages.units import WORKING_GAMMA


def window(area: Area, format: PixelFormat, plane: int, parity: int | None) -> tuple[slice, slice]:
    """The samples of a plane that are in the area and in that field."""
    rows, columns = area.slices(format, plane)
    return (rows if parity is None else slice(rows.start + parity, rows.stop, 2)), columns


def gather(frames: Sequence[Planes], parities: Sequence[int | None], area: Area, format: PixelFormat) -> Planes:
    """A picture from one frame, from one field, or from the top field of one frame and the bottom field of another."""
    parity = parities[0] if len(frames) == 1 else None
    planes = [samples[window(area, format, plane, parity)] for plane, samples in enumerate(frames[0])]
    if len(frames) == 2 and frames[1] is not frames[0]:
        planes = [samples.copy() for samples in planes]
        for plane, samples in enumerate(frames[1]):
            planes[plane][1::2] = samples[window(area, format, plane, 1)]
    for plane, samples in enumerate(planes):
        # The bottom field of 486 lines in 4:2:0 is a row of chroma short.
        if format.plane_shape(plane, *planes[0].shape)[0] > len(samples):
            planes[plane] = np.concatenate([samples, samples[-1:]])
    return tuple(np.ascontiguousarray(samples) for samples in planes)


def with_change(own: np.ndarray, before: np.ndarray, after: np.ndarray, format: PixelFormat) -> np.ndarray:
    """A repeat's own samples, changed as its picture was."""
    if format.floating:
        with np.errstate(invalid="ignore"):
            changed = np.where(np.isfinite(before), after + (own - before), after)
        return np.where((after == before) | (np.isnan(after) & np.isnan(before)), own, changed)
    changed = cv2.subtract(cv2.add(own, cv2.subtract(after, before)), cv2.subtract(before, after))
    return changed if format.bits in (8, 16) else np.minimum(changed, int(format.peak), out=changed)


def black_pixels(planes: Planes, format: PixelFormat) -> np.ndarray:
    zero, span = format.levels(0)
    level = zero + span * (MATTE_LEVEL**WORKING_GAMMA if format.linear else MATTE_LEVEL)
    black = planes[0] <= (level if format.floating else int(level))
    for samples in planes[1:3] if format.family == "rgb" else ():
        black &= samples <= (level if format.floating else int(level))
    return black
