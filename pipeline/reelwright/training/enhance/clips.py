"""Clean moving luma to train on: generated scenes, animated photographs or the user's footage."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Protocol

import cv2
import numpy as np
from numpy.random import Generator

from reelwright.errors import UsageError
from reelwright.synthetic.scenes import render_scene
from reelwright.synthetic.textures import log_uniform, smooth_noise

# Those of scikit-image's pictures that it states to be CC0 or free of known copyright. The scenes count double.
PHOTOGRAPHS = (
    *("astronaut.png", "camera.png", "chelsea.png", "coffee.png", "rocket.jpg") * 2,
    *("astronaut.png", "brick.png", "coins.png", "grass.png", "gravel.png", "ihc.png", "text.png"),
)
PHOTOGRAPH_SHARE = 0.7
# Of layers that are out of focus. A network that never saw one sharpens them.
SOFT_SHARE = 0.2


class Clips(Protocol):
    def __call__(self, rng: Generator, count: int, side: int, speed: float) -> np.ndarray:
        """(count, side, side) float32 in units. `speed` is a wish: 1 is ordinary motion."""


def generated_clip(rng: Generator, count: int, side: int, speed: float) -> np.ndarray:
    return render_scene(int(rng.integers(2**31)), count, side, side, pace=speed * log_uniform(rng, 0.1, 0.7))


def photographed_clip(rng: Generator, count: int, side: int, speed: float) -> np.ndarray:
    """Photographs cut into layers that drift, turn and bend over one another; now and then a generated scene."""
    if rng.random() > PHOTOGRAPH_SHARE:
        return generated_clip(rng, count, side, speed)
    frames = _layer(rng, count, side, speed * (rng.random() < 0.85), cut_out=False)[..., 0]
    for _ in range(rng.integers(3)):
        picture, cover = np.moveaxis(_layer(rng, count, side, 1.5 * speed, cut_out=True), -1, 0)
        frames = frames + np.clip(cover, 0, 1) * (picture - frames)
    return np.clip(frames, 0, 1)


def _layer(rng: Generator, count: int, side: int, speed: float, cut_out: bool) -> np.ndarray:
    """(count, side, side, 2): the picture and its opacity."""
    picture = _photograph(PHOTOGRAPHS[rng.integers(len(PHOTOGRAPHS))])
    zoom = min(log_uniform(rng, 0.4, 1.3), 1.0)
    picture = cv2.resize(picture, None, fx=zoom, fy=zoom, interpolation=cv2.INTER_AREA) ** log_uniform(rng, 0.7, 1.4)
    if rng.random() < SOFT_SHARE:
        picture = cv2.GaussianBlur(picture, (0, 0), log_uniform(rng, 0.5, 2.5))
    contrast = rng.uniform(0.45, 1.1)
    picture = (1 - picture if rng.random() < 0.2 else picture) * contrast + rng.random() * (1 - contrast)
    cover = np.clip(12 * (smooth_noise(rng, picture.shape, side / 2) - 0.5), 0, 1) if cut_out else np.ones_like(picture)
    layer = np.dstack([picture, cover]).astype(np.float32)
    grid = (np.indices((side, side), np.float32)[::-1].transpose(1, 2, 0) - side / 2) * rng.choice([-1, 1], 2)
    centre = rng.uniform(0.25, 0.75, 2) * picture.shape[::-1]
    pan = speed * log_uniform(rng, 0.15, 4) * rng.normal(0, 1, 2)
    shake = speed * log_uniform(rng, 0.02, 0.6)
    tilt = rng.choice([0, np.pi / 2]) + rng.normal(0, rng.choice([0.03, 0.5]))
    roll, growth = min(speed, 1) * rng.normal(0, 0.003, 2)
    bend = (
        np.dstack([smooth_noise(rng, (side, side), side / 3) for _ in range(2)]) * speed * log_uniform(rng, 0.01, 0.4)
    )
    views = []
    for time in np.arange(count) - count / 2:
        cos, sin = np.exp(growth * time) * np.array([np.cos(tilt + roll * time), np.sin(tilt + roll * time)])
        shift = centre + pan * time + rng.normal(0, 1, 2) * shake
        places = cv2.transform((grid + bend * time).astype(np.float32), np.c_[[[cos, -sin], [sin, cos]], shift])
        views.append(cv2.remap(layer, places, None, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REFLECT))
    return np.stack(views)


@cache
def _photograph(name: str) -> np.ndarray:
    package = find_spec("skimage")
    if package is None or package.origin is None:
        raise UsageError("photographs = true needs the pictures of scikit-image: pip install scikit-image")
    path = Path(package.origin).parent / "data" / name
    if not path.exists():
        raise UsageError(f"{path}: this scikit-image lacks the picture; install version 0.26")
    return cv2.imread(str(path), cv2.IMREAD_GRAYSCALE).astype(np.float32) / 255
