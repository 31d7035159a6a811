"""The way from a master's colours to a screen's. It is one for the whole film.

Colours are float RGB (..., 3) in *levels*: 0 to 1 over the film's codes, and on the stages' curve if those are linear.
"""

import io
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, Self

import numpy as np
import PyOpenColorIO as ocio

from reelwright.errors import UsageError
from reelwright.stages.units import WORKING_GAMMA

Triple = tuple[float, float, float]

# Cineon's encoding, in levels: black, white, and a tenfold exposure.
BLACK, WHITE, DECADE = 95 / 1023, 685 / 1023, 300 / 1023
# In levels of the screen. Film holds highlights far above white, which are rolled off from here.
SHOULDER = 0.9
# In levels: stray light in the scanner, which keeps the densities of black finite.
FLARE = 0.02
CUBE_SIDE = 33


@dataclass(frozen=True)
class Look:
    log: bool = False
    """The levels stand for density."""
    linear: bool = False
    base: Triple | None = None
    """For a negative: the levels of its unexposed film."""
    contrast: Triple = (1.0, 1.0, 1.0)
    """For a negative: what each layer's density over the base is multiplied by."""
    lut: str = ""
    """A file that takes the place of the curve from log to the screen."""
    dye_gains: Triple = (1.0, 1.0, 1.0)
    dye_stains: Triple = (0.0, 0.0, 0.0)
    """Faded dyes: density on the screen = gain * (density - stain)."""
    green_gamma: float = 1.0
    """The power that green's levels are then raised to."""

    @property
    def is_plain(self) -> bool:
        """Whether the levels are the screen's already."""
        return not (self.log or self.base or self.lut or self.restores_colour)

    @property
    def restores_colour(self) -> bool:
        return any(gain != 1 for gain in self.dye_gains)

    def unrestored(self) -> Self:
        return replace(self, dye_gains=Look.dye_gains, dye_stains=Look.dye_stains, green_gamma=1.0)

    def shown(self, levels: np.ndarray) -> np.ndarray:
        """As a Rec. 709 screen is to show them, from 0 to 1."""
        if self.base:
            levels = BLACK + np.multiply(self.contrast, self.exposure(levels))
        if self.lut:
            levels = _applied(read_lut(self.lut), levels.clip(0) ** WORKING_GAMMA if self._feeds_light else levels)
        elif self.log or self.base:
            levels = _rolled_off(_applied(_cineon(), levels))
        if self.restores_colour:
            levels = from_density(np.multiply(self.dye_gains, density(levels) - self.dye_stains))
            levels = levels.clip(0) ** (1, self.green_gamma, 1)
        return levels.clip(0, 1).astype(np.float32)

    def exposure(self, levels: np.ndarray) -> np.ndarray:
        """Of a negative: its density over the base, in the levels of a log scan."""
        base = np.array(self.base)
        return base - levels if self.log else DECADE * (density(levels) - density(base))

    @property
    def _feeds_light(self) -> bool:
        return self.linear and not self.base

    def as_cube(self) -> str:
        """The text of a .cube file, from the master's own values to the screen's."""
        values = lattice(CUBE_SIDE).reshape(-1, 3)
        text = io.StringIO()
        shown = self.shown(values ** (1 / WORKING_GAMMA) if self.linear else values)
        np.savetxt(text, shown, "%.5f", header=f"LUT_3D_SIZE {CUBE_SIDE}", comments="")
        return text.getvalue()


def lattice(side: int) -> np.ndarray:
    """(side, side, side, 3) from 0 to 1, with the first value changing fastest."""
    return np.stack(np.meshgrid(*[np.linspace(0, 1, side, dtype=np.float32)] * 3, indexing="ij")[::-1], -1)


def density(levels: np.ndarray) -> np.ndarray:
    return -WORKING_GAMMA * np.log10(FLARE + (1 - FLARE) * levels.clip(0))


def from_density(densities: np.ndarray) -> np.ndarray:
    return (10 ** (-densities / WORKING_GAMMA) - FLARE) / (1 - FLARE)


def read_lut(path: str) -> Any:
    try:
        return _read_lut(path, Path(path).stat().st_mtime_ns)
    except OSError as error:
        raise UsageError(f"{path}: cannot read access.lut: {error.strerror}") from error
    except (ocio.Exception, ocio.ExceptionMissingFile) as error:
        raise UsageError(f"{path}: access.lut is not a LUT: {' '.join(str(error).split())}") from error


@lru_cache(4)
def _read_lut(path: str, modified: int) -> Any:
    ocio.ClearAllCaches()  # it knows files by name alone
    return _processor(ocio.FileTransform(str(Path(path).absolute()), interpolation=ocio.INTERP_BEST))


@cache
def _cineon() -> Any:
    black = 10 ** ((BLACK - WHITE) / DECADE)
    to_light = ocio.LogAffineTransform(
        [DECADE] * 3, [WHITE] * 3, [1 - black] * 3, [black] * 3, ocio.TRANSFORM_DIR_INVERSE
    )
    to_light.setBase(10)
    return _processor(ocio.GroupTransform([to_light, ocio.ExponentTransform([1 / WORKING_GAMMA] * 4)]))


def _processor(transform: Any) -> Any:
    return ocio.Config.CreateRaw().getProcessor(transform).getOptimizedCPUProcessor(ocio.OPTIMIZATION_LOSSLESS)


def _applied(processor: Any, levels: np.ndarray) -> np.ndarray:
    result = np.array(levels, np.float32, order="C")
    processor.applyRGB(result)
    return result


def _rolled_off(levels: np.ndarray) -> np.ndarray:
    room = 1 - SHOULDER
    return np.where(levels > SHOULDER, SHOULDER + room * np.tanh((levels - SHOULDER) / room), levels)
