"""Clean moving luma to train on."""

from typing import Protocol

import numpy as np
from numpy.random import Generator

from reelwright.synthetic.scenes import render_scene
from reelwright.synthetic.textures import log_uniform


class Clips(Protocol):
    def __call__(self, rng: Generator, count: int, side: int, speed: float) -> np.ndarray:
        """(count, side, side) float32 in units. `speed` is a wish: 1 is ordinary motion."""


def generated_clip(rng: Generator, count: int, side: int, speed: float) -> np.ndarray:
    return render_scene(int(rng.integers(2**31)), count, side, side, pace=speed * log_uniform(rng, 0.1, 0.7))
