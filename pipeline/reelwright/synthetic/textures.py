"""Still pictures with the statistics of photographs."""

from functools import lru_cache

import cv2
import numpy as np
from numpy.random import Generator

TEXTURE_SIDE = 512
TEXTURE_COUNT = 160


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def smooth_noise(rng: Generator, shape: tuple[int, ...], cell: float) -> np.ndarray:
    """Noise (H, W) of about unit variance whose features are `cell` pixels across."""
    coarse = rng.standard_normal([int(side / cell) + 2 for side in shape[:2]], np.float32)
    return cv2.resize(coarse, (shape[1], shape[0]), interpolation=cv2.INTER_CUBIC)


def fractal_noise(rng: Generator, shape: tuple[int, ...], roughness: float) -> np.ndarray:
    """Noise at all scales, of unit variance. Each finer octave has `roughness` times the strength of the last."""
    cells = [cell for cell in (128, 64, 32, 16, 8, 4, 2) if cell <= max(*shape[:2], 2)]
    total = np.sum([roughness**octave * smooth_noise(rng, shape, cell) for octave, cell in enumerate(cells)], axis=0)
    return (total - total.mean()) / (total.std() + 1e-6)


@lru_cache(maxsize=2 * TEXTURE_COUNT)
def texture(number: int, colour: bool) -> np.ndarray:
    """One of a fixed stock of pictures in 0..1: (side, side), or (side, side, 3) in colour. Do not change it."""
    if not colour:
        return cv2.cvtColor(_painted(number), cv2.COLOR_RGB2GRAY)
    return _painted(number)


def _painted(number: int) -> np.ndarray:
    rng = np.random.default_rng([7, number])
    shape = (TEXTURE_SIDE, TEXTURE_SIDE)
    picture = _dead_leaves(rng).astype(np.float32) / 255
    if rng.random() < 0.5:  # bend the straight edges and round rims into natural ones
        bend = rng.uniform(1, 5)
        y, x = np.indices(shape, np.float32)
        x, y = (axis + bend * fractal_noise(rng, shape, 0.7) for axis in (x, y))
        picture = cv2.remap(picture, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT)
    picture = cv2.GaussianBlur(picture, (0, 0), log_uniform(rng, 0.4, 1.3))
    if rng.random() < 0.5:  # sky, walls and things out of focus
        calm = np.clip(3 * smooth_noise(rng, shape, 170), 0, 1)[..., None]
        picture += calm * (cv2.blur(cv2.blur(picture, (61, 61)), (61, 61)) - picture)
    grit = log_uniform(rng, 0.02, 0.25) * np.clip(0.6 + smooth_noise(rng, shape, 90), 0, 1.5)
    surface = grit * fractal_noise(rng, shape, rng.uniform(0.7, 1.4))
    return np.clip(picture * np.exp(surface + 0.2 * smooth_noise(rng, shape, 200))[..., None], 0, 1)


def _dead_leaves(rng: Generator) -> np.ndarray:
    """Discs, slabs, lines, lettering and rows of windows in all sizes, each hiding those before it."""
    canvas = np.full((TEXTURE_SIDE, TEXTURE_SIDE, 3), 110, np.uint8)
    count = int(log_uniform(rng, 150, 5000))
    radii = np.sort(np.minimum(90 / np.sqrt(count / 12) / np.sqrt(rng.random(count) + 1e-4), 150))[::-1]
    radii = radii[np.argsort(np.arange(count) + rng.normal(0, count / 4, count))]
    centres = rng.integers(0, TEXTURE_SIDE, (count, 2))
    tones = rng.normal(0.45, rng.uniform(0.08, 0.28), (count, 1))
    colours = 255 * np.clip(tones * np.exp(rng.normal(0, 0.15, 3) + rng.normal(0, 0.15, (count, 3))), 0.02, 1)
    kinds = rng.choice(5, count, p=rng.dirichlet([2, 1.5, 0.8, 0.15, 0.15]))
    upright, lean = rng.random() < 0.5, rng.normal(0, 5)
    for kind, radius, (x, y), colour in zip(kinds, radii.tolist(), centres.tolist(), colours.tolist(), strict=True):
        angle = lean + 90 * rng.integers(2) if upright else rng.uniform(0, 180)
        if kind == 0:
            axes = int(radius), int(radius * rng.uniform(0.3, 1)) + 1
            cv2.ellipse(canvas, (x, y), axes, angle, 0, 360, colour, -1, cv2.LINE_AA)
        elif kind in (1, 2):
            sides = (2 * radius, radius * rng.uniform(0.4, 2)) if kind == 1 else (6 * radius, rng.uniform(0.3, 3))
            cv2.fillConvexPoly(canvas, cv2.boxPoints(((x, y), sides, angle)).astype(np.int32), colour, cv2.LINE_AA)
        elif kind == 3:
            word = "".join(map(chr, rng.integers(65, 91, 4)))
            cv2.putText(canvas, word, (x, y), cv2.FONT_HERSHEY_SIMPLEX, min(radius / 14 + 0.2, 2), colour, 1)
        else:
            pitch = int(rng.integers(3, 12))
            block = canvas[y : y + int(3 * radius), x : x + int(2 * radius)]
            rows, columns = (np.arange(side) % pitch < pitch * 0.6 for side in block.shape[:2])
            block[np.ix_(rows, columns)] = colour
    return canvas
