"""What running through machines does to a shot: line scratches, and a picture that weaves in the gate."""

import cv2
import numpy as np

from reelwright.synthetic.damage import Damaged
from reelwright.synthetic.movers import random_movers
from reelwright.synthetic.scenes import draw_sprite, render_scene
from reelwright.synthetic.textures import TEXTURE_COUNT, texture


def scratch_shot(frames: np.ndarray, seed: int, lines: int = 4) -> Damaged:
    """Scratch float frames (count, H, W) or (count, H, W, 3). Some lines end short, and some have a flat floor."""
    rng = np.random.default_rng([17, seed])
    count, height, width = frames.shape[:3]
    damaged, opacity = frames.reshape(count, height, width, -1).copy(), np.zeros((count, height, width), np.float32)
    heights = np.linspace(-1, 1, height)[:, None]
    for _ in range(lines):
        first = int(rng.integers(-20, max(count - 10, 1)))
        life = range(max(first, 0), min(max(first, 0) + int(rng.integers(10, 60)), count))
        path = rng.uniform(0.03, 0.97) * width + np.cumsum(rng.normal(0, rng.uniform(0.2, 0.6), len(life)))
        lean, spread, power = rng.normal(0, 0.002 * height), rng.uniform(0.5, 1.3), rng.uniform(1.7, 2.8)
        depth = rng.uniform(0.2, 0.8) * np.clip(8 * (rng.choice([2, rng.uniform(0.5, 1)]) - heights), 0, 1)
        tone = rng.choice([0.04, 0.93]) + rng.uniform(-0.04, 0.04, damaged.shape[3])
        for time, column in zip(life, path, strict=True):
            along = depth * (1 + 0.2 * np.sin(rng.uniform(2, 8) * heights + rng.uniform(0, 7)))
            mark = along * np.exp(-0.5 * np.abs((np.arange(width) - column - lean * heights) / spread) ** power)
            damaged[time] += mark[..., None] * (tone - damaged[time])
            opacity[time] += mark * (1 - opacity[time])
    return Damaged(frames, damaged.reshape(frames.shape), opacity)


def filmed(seed: int, size: tuple[int, int], views: np.ndarray, movers: bool = True) -> np.ndarray:
    """One scene, (count, H, W), as it lies in each frame.

    A view is how far the scene has moved right and down in pixels, its clockwise turn in degrees, and its zoom.
    """
    rng = np.random.default_rng([19, seed])
    margins = np.ceil(np.abs(views[:, :2]).max(axis=0)).astype(int)[::-1] + max(size) // 16
    world = (size[0] + 2 * int(margins[0]), size[1] + 2 * int(margins[1]))
    ground = render_scene(seed, 1, *world, pace=0)[0]
    sprites = random_movers(rng, world, texture(seed % TEXTURE_COUNT, False), 0.5) if movers else []
    centre = (np.array(world[::-1]) - 1) / 2
    frames = []
    for time, (x, y, turn, zoom) in enumerate(views):
        scene = ground[..., None].copy()
        for sprite in sprites:
            draw_sprite(scene, sprite, time, 0.3)
        matrix = cv2.getRotationMatrix2D(tuple(centre), -turn, zoom)
        matrix[:, 2] += np.array([x, y]) - margins[::-1]
        frames.append(cv2.warpAffine(scene, matrix, size[::-1], flags=cv2.INTER_LANCZOS4))
    return np.clip(frames, 0, 1)
