"""Fine dust, as on real film: mostly two or three pixels across, soft and faint."""

import gzip
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import cv2
import numpy as np
from numpy.random import Generator

from reelwright.errors import UsageError
from reelwright.synthetic.textures import log_uniform

# Specks are drawn this many times as large, and then shrunk.
FINENESS = 4


def read_outlines(path: Path) -> list[np.ndarray]:
    """From a gzipped file with a JSON object a line, whose `outline` is a list of x and y. Each gets a radius of 1."""
    try:
        with gzip.open(path, "rt") as lines:
            outlines = [np.array(json.loads(line)["outline"], float) @ [1, 1j] for line in lines]
    except (OSError, EOFError, ValueError, KeyError, TypeError) as error:
        raise UsageError(f"{path}: cannot read these outlines: {error}") from error
    centred = (outline - outline.mean() for outline in outlines if len(outline) > 2)
    return [outline / radius for outline in centred if (radius := np.abs(outline).mean()) > 0]


@dataclass(frozen=True)
class Dust:
    """The dust of one reel."""

    per_pixel: float
    radius: float
    variety: float
    softness: float
    faintest: float
    bright_share: float
    outlines: Sequence[np.ndarray]
    boldest: float = 1

    @classmethod
    def random(cls, rng: Generator, outlines: Sequence[np.ndarray] = ()) -> Self:
        bright_share = rng.choice([rng.uniform(0.2, 0.8), 0.02, 0.98], p=[0.7, 0.15, 0.15])
        sizes = log_uniform(rng, 0.8, 2), rng.uniform(0.3, 0.7), rng.uniform(0.3, 1), rng.uniform(0.12, 0.6)
        return cls(log_uniform(rng, 0.7, 50) / 1e5, *sizes, bright_share, outlines)

    @classmethod
    def spots(cls, rng: Generator, outlines: Sequence[np.ndarray] = ()) -> Self:
        """Mould or spatter: many bold marks of about one size, so that some line up by chance."""
        sizes = (
            log_uniform(rng, 1.5, 7),
            rng.uniform(0.1, 0.6),
            rng.uniform(0.3, 0.9),
            rng.choice([rng.uniform(0.4, 1), 1]),
        )
        return cls(log_uniform(rng, 3, 22) / 1e5, *sizes, rng.uniform(0.1, 0.9), outlines)

    @classmethod
    def powder(cls, rng: Generator, outlines: Sequence[np.ndarray] = ()) -> Self:
        """Specks of a pixel or two, most of them barely above the grain."""
        sizes = log_uniform(rng, 0.45, 1.2), rng.uniform(0.3, 0.6), rng.uniform(0.2, 0.8), rng.uniform(0.08, 0.25)
        bright_share = rng.choice([rng.uniform(0.2, 0.8), 0.05, 0.95], p=[0.5, 0.2, 0.3])
        return cls(log_uniform(rng, 3, 70) / 1e5, *sizes, bright_share, outlines, boldest=rng.uniform(0.3, 0.8))

    def settle(self, rng: Generator, frame: np.ndarray) -> np.ndarray:
        """On one RGB frame, in place. Returns its opacity (H, W)."""
        height, width = frame.shape[:2]
        opacity = np.zeros((height, width), np.float32)
        for _ in range(rng.poisson(self.per_pixel * opacity.size)):
            speck = self._speck(rng) * rng.uniform(self.faintest, self.boldest)
            top, left = (int(rng.integers(max(side - len(speck), 0) + 1)) for side in (height, width))
            place = np.s_[top : top + len(speck), left : left + len(speck)]
            speck = speck[:height, :width]
            shade = rng.uniform(0.8, 1) if rng.random() < self.bright_share else rng.uniform(0, 0.15)
            frame[place] += speck[..., None] * (shade - frame[place])
            opacity[place] += speck * (1 - opacity[place])
        return opacity

    def _speck(self, rng: Generator) -> np.ndarray:
        radius = min(self.radius * np.exp(rng.normal(0, self.variety)), 10)
        if self.outlines and rng.random() < 0.7:
            outline = self.outlines[int(rng.integers(len(self.outlines)))]
        else:
            outline = rng.uniform(0.6, 1.4, 9) * np.exp(1j * np.linspace(0, 2 * np.pi, 10)[:-1])
        rim = radius * outline * np.exp(1j * rng.uniform(0, 7))
        side = 2 * int(np.abs(rim).max()) + 8
        canvas = np.zeros((FINENESS * side,) * 2, np.float32)
        cv2.fillPoly(
            canvas, [(FINENESS * (np.c_[rim.real, rim.imag] + side / 2 + rng.random(2) - 0.5)).astype(np.int32)], 1
        )
        return cv2.GaussianBlur(cv2.resize(canvas, (side, side), interpolation=cv2.INTER_AREA), (0, 0), self.softness)
