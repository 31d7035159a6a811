"""Moving scenes of layered, occluding, blurred things. A seed gives the same scene every time."""

from collections.abc import Iterator

import cv2
import numpy as np
from numpy.random import Generator

from reelwright.synthetic.movers import Sprite, athletes, random_movers
from reelwright.synthetic.textures import TEXTURE_COUNT, TEXTURE_SIDE, log_uniform, smooth_noise, texture


def render_scene(
    seed: int, count: int, height: int, width: int, colour: bool = False, pace: float | None = None, arena: bool = False
) -> np.ndarray:
    """float32 in 0..1: (count, H, W), or (count, H, W, 3) in colour. `pace` 1 is lively and 0 is a still.

    An `arena` has athletes on a ground that is plain or finely patterned, where a limb stands out as dirt does.
    """
    return np.stack(list(scene_frames(seed, count, height, width, colour, pace, arena)))


def scene_frames(
    seed: int, count: int, height: int, width: int, colour: bool = False, pace: float | None = None, arena: bool = False
) -> Iterator[np.ndarray]:
    """The frames of `render_scene`, one at a time."""
    rng = np.random.default_rng([11, seed])
    size = height, width
    drawn_pace = log_uniform(rng, 0.3, 1.3)
    pace = drawn_pace if pace is None else pace
    ground = _Ground(rng, size, colour, pace)
    sprites = []
    if pace:
        stock = texture(int(rng.integers(TEXTURE_COUNT)), colour)
        sprites = athletes(rng, size, stock, max(pace, 0.7)) if arena else random_movers(rng, size, stock, pace)
    if arena:
        ground.restyle(rng)
    shutter = rng.choice([0, rng.uniform(0.15, 0.8)], p=[0.15, 0.85])
    ripple = _Drifting(rng, size, log_uniform(rng, 12, 90), pace, 2)
    depth = rng.choice([0, ripple.cell * log_uniform(rng, 0.01, 0.12)])
    smoke = _Drifting(rng, size, rng.uniform(15, 70), pace, 1) if rng.random() < 0.12 else None
    glints = _Drifting(rng, size, rng.uniform(2, 7), 3 * pace, 1) if rng.random() < 0.15 else None
    water = np.clip(2 * smooth_noise(rng, size, 90), 0, 1)[..., None] * rng.uniform(0.05, 0.3)
    gain, gamma, smoke_tone = rng.uniform(0.7, 1.35), log_uniform(rng, 0.7, 1.5), rng.random()
    grid = np.indices(size, np.float32)[::-1].transpose(1, 2, 0)
    for time in range(count):
        frame = ground.at(time, shutter)
        if glints:
            frame += water * np.maximum(glints.at(time) - 0.5, 0)
        for sprite in sprites:
            draw_sprite(frame, sprite, time, shutter)
        if smoke:
            frame += np.clip(0.35 * smoke.at(time), 0, 0.9) * (smoke_tone - frame)
        if depth:  # nothing real is rigid
            places = (grid + depth * ripple.at(time)).astype(np.float32)
            frame = cv2.remap(frame, places, None, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REFLECT)
        frame = np.clip(gain * np.maximum(frame, 0) ** gamma, 0, 1).astype(np.float32)
        yield frame if colour else frame.reshape(size)


class _Drifting:
    """Smooth noise (H, W, channels) that changes steadily with time."""

    def __init__(self, rng: Generator, size: tuple[int, int], cell: float, pace: float, channels: int) -> None:
        self.cell = cell
        self._rates = pace * rng.uniform(0.08, 0.4, 3)
        self._phases = rng.uniform(0, 7, 3)
        self._fields = [np.dstack([smooth_noise(rng, size, cell) for _ in range(channels)]) for _ in range(3)]

    def at(self, time: float) -> np.ndarray:
        first, second, third = (0.8 * np.sin(self._rates * time + self._phases)).tolist()
        return first * self._fields[0] + second * self._fields[1] + third * self._fields[2]


class _Ground:
    """The background under a camera that pans, zooms, rolls and shakes."""

    def __init__(self, rng: Generator, size: tuple[int, int], colour: bool, pace: float) -> None:
        self._size = size
        self._texture = texture(int(rng.integers(TEXTURE_COUNT)), colour)
        self._start = rng.uniform(0, TEXTURE_SIDE, 2)
        moving = pace * (rng.random() < 0.75)
        self._pan = moving * log_uniform(rng, 0.3, 14) * rng.normal(0, (1, 0.4))
        self._shake = moving * log_uniform(rng, 0.1, 2) * rng.normal(0, 1, 2)
        self._zoom, self._roll, self._shear = moving * rng.normal(0, (0.15, 0.06, 0.1))
        self._scale = log_uniform(rng, 0.6, 1.3) / max(1, max(size) / 900)
        self._tilt = rng.normal(0, 0.05)

    def restyle(self, rng: Generator) -> None:
        if rng.random() < 0.25:  # so fine that it aliases, and shimmers as the camera moves
            self._scale *= rng.uniform(1.4, 2.2)
        else:
            contrast = log_uniform(rng, 0.08, 0.8)
            self._texture = contrast * self._texture + (1 - contrast) * rng.uniform(0.1, 0.75)

    def at(self, time: float, shutter: float) -> np.ndarray:
        samples = int(np.clip(np.hypot(*self._pan) * shutter, 1, 5))
        views = [self._view(time + offset) for offset in _exposure(samples, shutter)]
        return np.mean(views, axis=0).reshape(*self._size, -1)

    def _view(self, time: float) -> np.ndarray:
        sweep = np.sin(time / 15)
        scale, angle = self._scale * np.exp(self._zoom * sweep), self._tilt + self._roll * sweep
        linear = scale * np.array(
            [[np.cos(angle), self._shear * sweep - np.sin(angle)], [np.sin(angle), np.cos(angle)]]
        )
        centre = (self._start + self._scale * self._pan * time) % (2 * TEXTURE_SIDE)
        centre += self._shake * np.sin(time * np.array([1.1, 1.7]))
        matrix = np.c_[linear, centre - linear @ np.array(self._size[::-1]) / 2]
        flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
        return cv2.warpAffine(self._texture, matrix, self._size[::-1], flags=flags, borderMode=cv2.BORDER_REFLECT)


def _exposure(samples: int, shutter: float) -> np.ndarray:
    return ((np.arange(samples) + 0.5) / samples - 0.5) * shutter


def draw_sprite(frame: np.ndarray, sprite: Sprite, time: float, shutter: float) -> None:
    """Lay a sprite over `frame` (H, W, channels), blurred by its motion while the shutter is open."""
    height, width = sprite.image.shape[:2]
    corners = np.array([[0, 0, 1], [width, 0, 1], [0, height, 1], [width, height, 1]]).T
    opening, closing = (_placement(sprite, time + side * shutter / 2) @ corners for side in (-1, 1))
    travel = np.abs(closing - opening).max()
    if travel > min(frame.shape[:2]) / 2:  # it is between leaving on one side and coming back on the other
        return
    both = np.c_[opening, closing]
    left, top = np.maximum(both.min(axis=1), 0).astype(int)
    right, bottom = np.minimum(both.max(axis=1) + 1, frame.shape[1::-1]).astype(int)
    if right <= left or bottom <= top:
        return
    offsets = _exposure(int(np.clip(travel / 1.2, 1, 8)), shutter)
    layer = np.zeros((bottom - top, right - left, sprite.image.shape[2]), np.float32)
    for offset in offsets:
        matrix = _placement(sprite, time + offset) - [[0, 0, left], [0, 0, top]]
        layer += cv2.warpAffine(sprite.image, matrix, (right - left, bottom - top))
    layer /= len(offsets)
    if travel > 2 * len(offsets):  # join the separate images into one streak
        layer = cv2.GaussianBlur(layer, (0, 0), travel / len(offsets) / 3)
    covered = frame[top:bottom, left:right]
    covered += layer[..., :-1] - layer[..., -1:] * covered


def _placement(sprite: Sprite, time: float) -> np.ndarray:
    place, angle = sprite.pose(time)
    narrow = 0.7 + 0.3 * np.cos(2 * sprite.spin * (time + 5))
    cos, sin = np.cos(angle), np.sin(angle)
    linear = np.array([[narrow * cos, -sin], [narrow * sin, cos]])
    return np.column_stack([linear, place - linear @ sprite.pivot])
