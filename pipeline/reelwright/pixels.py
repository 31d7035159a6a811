"""How a frame's samples are laid out, apart from any codec or container."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

Planes = tuple[np.ndarray, ...]
"""A frame's native samples, one 2-D array a plane: Y, or Y U V, or R G B, then alpha if there is any."""


@dataclass(frozen=True)
class PixelFormat:
    family: Literal["grey", "yuv", "rgb"]
    bits: int = 8
    """8 to 16 for integer samples, 32 for floating point."""
    chroma_step: tuple[int, int] = (1, 1)
    """Luma rows and columns for each chroma sample: (2, 2) is 4:2:0."""
    alpha: bool = False
    full_range: bool = True
    linear: bool = False
    """Samples are proportional to light, as in EXR, and not gamma or log encoded."""

    @property
    def floating(self) -> bool:
        return self.bits == 32

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float32 if self.floating else np.uint8 if self.bits == 8 else np.uint16)

    @property
    def colour_planes(self) -> int:
        """How many planes hold the picture. Alpha, which is never changed, comes after them."""
        return 1 if self.family == "grey" else 3

    @property
    def peak(self) -> float:
        return 1.0 if self.floating else float(2**self.bits - 1)

    def is_chroma(self, plane: int) -> bool:
        return self.family == "yuv" and plane in (1, 2)

    def plane_shape(self, plane: int, height: int, width: int) -> tuple[int, int]:
        rows, columns = self.chroma_step if self.is_chroma(plane) else (1, 1)
        return -(-height // rows), -(-width // columns)

    def levels(self, plane: int) -> tuple[float, float]:
        """The code of zero (black, or neutral chroma) and the number of codes from there to one unit."""
        if self.floating:
            return 0.0, 1.0
        scale = float(2 ** (self.bits - 8))
        if self.is_chroma(plane):
            return 128 * scale, self.peak if self.full_range else 224 * scale
        return (0.0, self.peak) if self.full_range else (16 * scale, 219 * scale)
