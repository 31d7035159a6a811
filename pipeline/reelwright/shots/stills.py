"""A few tiny colour pictures from all over a film, by which its tones and dyes are judged."""

import numpy as np

from reelwright.pixels import PixelFormat, Planes

GRID = (48, 64)
# A film keeps between this many and twice as many.
FEWEST = 32
STILL = np.dtype([("frame", np.int64), ("levels", np.float16, (*GRID, 3))])
"""Each plane from black at 0 to white at 1, in the film's own encoding. Neutral chroma is 0; grey comes thrice."""


def stride(frames: int) -> int:
    """A power of two that grows with the film. A frame is taken if its own `stride` divides its number."""
    return 1 << max((frames // FEWEST).bit_length() - 1, 0)


def take_still(frame: int, planes: Planes, format: PixelFormat) -> tuple[int, np.ndarray]:
    """Each point is the median of nine samples side by side, which drops grain and keeps small highlights."""
    levels = []
    for number, plane in enumerate(planes[: format.colour_planes]):
        rows, columns = (
            (((np.arange(count) + 0.5) * side / count).astype(int)[:, None] + (-1, 0, 1)).clip(0, side - 1)
            for count, side in zip(GRID, plane.shape, strict=True)
        )
        zero, span = format.levels(number)
        levels.append((np.median(np.nan_to_num(plane[rows[:, None, :, None], columns[:, None]]), (2, 3)) - zero) / span)
    return frame, np.broadcast_to(np.dstack(levels).clip(-1, 1000), (*GRID, 3))


def evenly(stills: np.ndarray, frames: int) -> np.ndarray:
    """Those that a film of this length keeps, however its survey was divided."""
    return stills[stills["frame"] % stride(frames) == 0]
