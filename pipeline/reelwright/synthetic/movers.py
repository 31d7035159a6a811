"""Things that move through a generated scene: the fast, thin and jointed ones that look most like dirt."""

from collections.abc import Callable
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.random import Generator

from reelwright.synthetic.textures import TEXTURE_SIDE, log_uniform, smooth_noise

Pose = Callable[[float], tuple[np.ndarray, float]]
"""A time in frames gives the position (x, y) and the angle in radians."""


@dataclass(frozen=True)
class Sprite:
    image: np.ndarray
    """(h, w, channels + 1): colour times opacity, then opacity."""
    pivot: tuple[float, float]
    pose: Pose
    spin: float = 0.0
    """Radians a frame about its own upright axis, which makes it narrow and wide by turns."""


def random_movers(rng: Generator, size: tuple[int, int], stock: np.ndarray, pace: float) -> list[Sprite]:
    """Sprites from back to front, cut from the picture `stock`. `pace` scales their speeds."""
    crowd = max(1.0, size[0] * size[1] / 50_000) ** 0.5
    kinds = [(_body, 1.2), (_figure, 1.3), (_pole, 0.35), (_ball, 1.0), (_swarm, 0.12), (_bird, 0.6), (_passing, 0.3)]
    makers = [maker for maker, mean in kinds for _ in range(rng.poisson(mean * crowd))]
    return [sprite for index in rng.permutation(len(makers)) for sprite in makers[index](rng, size, stock, pace)]


def athletes(rng: Generator, size: tuple[int, int], stock: np.ndarray, pace: float) -> list[Sprite]:
    """Runners and birds, whose limbs are most easily taken for dirt."""
    runners = [_figure(rng, size, stock, pace, athletic=True) for _ in range(rng.integers(1, 4))]
    birds = [_bird(rng, size, stock, pace) for _ in range(rng.poisson(0.8))]
    return [sprite for group in (*runners, *birds) for sprite in group]


def _path(rng: Generator, size: tuple[int, int], speed: float, margin: float, sway: float, turn: float) -> Pose:
    """A swaying drift that leaves the frame on one side and comes back on the other."""
    extent = np.array(size[::-1]) + 2 * margin
    start = rng.uniform(0, 1, 2) * size[::-1] + margin
    heading = rng.normal(0, 0.7) + np.pi * rng.integers(2)
    velocity = speed * np.array([np.cos(heading), np.sin(heading)])
    beat, phase = rng.uniform(0.1, 0.6, 2), rng.uniform(0, 7, 2)
    swing = sway * speed * rng.random(2) / beat
    angle, rate = rng.normal(0, 0.4), rng.normal(0, turn)

    def pose(time: float) -> tuple[np.ndarray, float]:
        place = start + velocity * (time - 2) + swing * (np.sin(beat * time + phase) - np.sin(phase))
        return place % extent - margin, angle + rate * time

    return pose


def _skin(rng: Generator, outline: np.ndarray, stock: np.ndarray, plain: float, defocus: float = 0) -> np.ndarray:
    """A textured sprite image in the shape of `outline`, or with chance `plain` one of nearly one tone."""
    height, width = outline.shape
    top, left = rng.integers(0, TEXTURE_SIDE // 2, 2)
    patch = stock[top : top + height, left : left + width]
    patch = cv2.copyMakeBorder(patch, 0, height - patch.shape[0], 0, width - patch.shape[1], cv2.BORDER_REFLECT)
    patch = patch.reshape(height, width, -1)
    if rng.random() < plain:
        tone = rng.choice([rng.uniform(0, 0.2), rng.uniform(0.8, 1), rng.random()])
        shading = log_uniform(rng, 0.005, 0.15) * smooth_noise(rng, outline.shape, max(outline.shape) / 2)[..., None]
        patch = tone + shading + (patch - patch.mean()) * rng.uniform(0, 0.4)
    else:
        patch = patch * rng.uniform(0.4, 1.6)
    opacity = cv2.GaussianBlur(outline.astype(np.float32) / 255, (0, 0), log_uniform(rng, 0.4, 1.3))[..., None]
    image = np.concatenate([np.clip(patch, 0, 1) * opacity, opacity], axis=2).astype(np.float32)
    return cv2.GaussianBlur(image, (0, 0), defocus) if defocus else image


def _blob(rng: Generator, length: float, width: float, ragged: float) -> np.ndarray:
    shape = int(width * 1.4) + 8, int(length * 1.4) + 8
    y, x = np.indices(shape, np.float32)
    power = rng.uniform(2, 4)
    reach = np.abs((2 * x + 1 - shape[1]) / length) ** power + np.abs((2 * y + 1 - shape[0]) / width) ** power
    return 255 * (reach ** (1 / power) < 1 + np.clip(ragged * smooth_noise(rng, shape, width / 3 + 2), -0.6, 0.35))


def _centred(image: np.ndarray, pose: Pose, spin: float = 0.0) -> Sprite:
    return Sprite(image, (image.shape[1] / 2, image.shape[0] / 2), pose, spin)


def _body(rng: Generator, size: tuple[int, int], stock: np.ndarray, pace: float) -> list[Sprite]:
    length = min(size) * log_uniform(rng, 0.1, 0.9)
    outline = _blob(rng, length, length * rng.uniform(0.4, 1.3), rng.uniform(0, 0.3))
    if rng.random() < 0.25:  # foliage, wheels and railings: the ground shows through in pieces
        outline *= smooth_noise(rng, outline.shape, rng.uniform(4, 16)) > rng.uniform(-0.8, 0.5)
    pose = _path(rng, size, pace * log_uniform(rng, 0.7, 30), length, 0.6, 0.04 * pace)
    return [_centred(_skin(rng, outline, stock, 0.15), pose, rng.choice([0, rng.normal(0, 0.12 * pace)]))]


def _figure(
    rng: Generator, size: tuple[int, int], stock: np.ndarray, pace: float, athletic: bool = False
) -> list[Sprite]:
    """A trunk with swinging two-part limbs, each ending in a hand or foot of another tone."""
    height = min(size) * log_uniform(rng, *((0.2, 0.6) if athletic else (0.08, 0.5)))
    trunk = _path(rng, size, pace * log_uniform(rng, 0.5, 12), height, 0.8, 0.01)
    sprites = [_centred(_skin(rng, _blob(rng, 0.55 * height, height, 0.15), stock, 0.4), trunk)]
    beat = pace * rng.uniform(0.15, 0.7)
    for _ in range(rng.integers(2, 5)):
        parent, joint = trunk, height * rng.uniform(-1, 1, 2) * (0.2, 0.45)
        rest, thickness = rng.normal(np.pi / 2, 1), max(1.5, height * log_uniform(rng, 0.05, 0.25))
        for length in (0.5 * height, 0.5 * height, 1.6 * thickness):
            parent = _hinged(parent, joint, rest, rng.uniform(0.2, 1), beat, rng.uniform(0, 7))
            image = _skin(rng, _blob(rng, length * 1.15, thickness * rng.uniform(0.8, 1.3), 0.1), stock, 0.6)
            if athletic:
                _light_from_one_side(rng, image)
            sprites.insert(rng.integers(2) * len(sprites), Sprite(image, _near_end(image, length), parent))
            joint, rest = np.array([length, 0]), rng.normal(0, 0.4)
    return sprites


def _light_from_one_side(rng: Generator, image: np.ndarray) -> None:
    across = np.linspace(-1, 1, len(image), dtype=np.float32)[:, None, None]
    image[..., :-1] = np.clip(image[..., :-1] * (1 + rng.normal(0, 0.4) * across), 0, image[..., -1:])


def _near_end(image: np.ndarray, length: float) -> tuple[float, float]:
    return (image.shape[1] - length) / 2, image.shape[0] / 2


def _hinged(parent: Pose, joint: np.ndarray, rest: float, swing: float, beat: float, phase: float) -> Pose:
    def pose(time: float) -> tuple[np.ndarray, float]:
        place, angle = parent(time)
        cos, sin = np.cos(angle), np.sin(angle)
        offset = np.array([cos * joint[0] - sin * joint[1], sin * joint[0] + cos * joint[1]])
        return place + offset, angle + rest + swing * np.sin(beat * time + phase)

    return pose


def _pole(rng: Generator, size: tuple[int, int], stock: np.ndarray, pace: float) -> list[Sprite]:
    outline = np.pad(np.full((int(size[0] * rng.uniform(0.4, 2)), int(log_uniform(rng, 1, 24))), 255), 4)
    pose = _path(rng, size, pace * log_uniform(rng, 3, 50), 30, 0.1, 0.01)
    return [_centred(_skin(rng, outline, stock, 0.6), pose)]


def _ball(rng: Generator, size: tuple[int, int], stock: np.ndarray, pace: float) -> list[Sprite]:
    width = log_uniform(rng, 3, 22)
    outline = _blob(rng, width * log_uniform(rng, 1, 2), width, rng.choice([0, 0.2]))
    pose = _path(rng, size, pace * log_uniform(rng, 2, 30), 30, 0.3, 0.1)
    return [_centred(_skin(rng, outline, stock, 0.8), pose)]


def _bird(rng: Generator, size: tuple[int, int], stock: np.ndarray, pace: float) -> list[Sprite]:
    """Wings, a racket or a flag: broad, blurred, and somewhere else in every frame."""
    span = log_uniform(rng, 10, 70)
    body = _path(rng, size, pace * log_uniform(rng, 1, 18), span, 0.8, 0.05)
    sprites = [_centred(_skin(rng, _blob(rng, 0.6 * span, 0.3 * span, 0.15), stock, 0.5), body)]
    beat, sheer = rng.uniform(0.5, 2.2), rng.choice([1, rng.uniform(0.3, 1)])
    for _ in range(rng.integers(1, 3)):
        outline = np.pad(_blob(rng, span, span * rng.uniform(0.3, 0.8), 0.2), 4)
        wing = sheer * _skin(rng, outline, stock, 0.8, rng.uniform(0.5, 3))
        hinge = _hinged(body, np.zeros(2), rng.uniform(0, 7), rng.uniform(0.5, 1.4), beat, rng.uniform(0, 7))
        sprites.append(Sprite(wing, _near_end(wing, span * rng.uniform(1, 1.8)), hinge, rng.uniform(0, 0.6)))
    return sprites


def _passing(rng: Generator, size: tuple[int, int], stock: np.ndarray, pace: float) -> list[Sprite]:
    """A vehicle or a passer-by close to the lens: large, out of focus, and too fast for flow."""
    length = min(size) * log_uniform(rng, 0.2, 1.4)
    outline = np.pad(_blob(rng, length, min(size) * rng.uniform(0.4, 1.2), 0.15), 8)
    if rng.random() < 0.5:  # windows and pillars
        outline *= smooth_noise(rng, (1, outline.shape[1]), rng.uniform(12, 50)) > rng.uniform(-0.5, 0.5)
    pose = _path(rng, size, pace * log_uniform(rng, 12, 60), length, 0.1, 0.01)
    return [_centred(_skin(rng, outline, stock, 0.5, log_uniform(rng, 0.7, 4)), pose)]


def _swarm(rng: Generator, size: tuple[int, int], stock: np.ndarray, pace: float) -> list[Sprite]:
    """Rain, snow or sparks: many alike, going one way."""
    width = log_uniform(rng, 1, 4)
    image = _skin(rng, _blob(rng, width, width * log_uniform(rng, 1, 12), 0), stock, 1) * rng.uniform(0.3, 1)
    fall = pace * log_uniform(rng, 3, 30) * np.array([rng.normal(0, 0.3), 1])
    extent = np.array(size[::-1]) + 40

    def drop(start: np.ndarray, speed: float) -> Sprite:
        return _centred(image, lambda time: ((start + speed * fall * time) % extent - 20, -fall[0] / fall[1]))

    return [drop(rng.random(2) * extent, rng.uniform(0.8, 1.2)) for _ in range(rng.integers(20, 70))]
