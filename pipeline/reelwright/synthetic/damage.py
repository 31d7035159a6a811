"""What a century does to a shot: grain, flicker and dirt, with the truth kept beside it."""

from dataclasses import dataclass

import cv2
import numpy as np
from numpy.random import Generator

from reelwright.synthetic.textures import log_uniform, smooth_noise

# At `dirt` 1 a frame has one mark for this many pixels: a badly kept print.
PIXELS_PER_MARK = 10_000


@dataclass(frozen=True)
class Damaged:
    truth: np.ndarray
    """The frames with their grain, which belongs to the picture."""
    frames: np.ndarray
    opacity: np.ndarray
    """(count, H, W): how much of each pixel the dirt hides."""


def damage_shot(frames: np.ndarray, seed: int, flicker: float = 1.0, dirt: float = 1.0, grain: float = 1.0) -> Damaged:
    """Damage float frames (count, H, W) or (count, H, W, 3). Each amount is 0 for none and 1 for plenty."""
    rng = np.random.default_rng([13, seed])
    truth = add_grain(rng, frames, grain * 0.012)
    damaged = add_flicker(rng, truth, flicker)
    opacity = np.stack([add_dirt(rng, frame, dirt) for frame in damaged])
    return Damaged(truth, np.clip(damaged, 0, 1), opacity)


def add_grain(rng: Generator, frames: np.ndarray, deviation: float) -> np.ndarray:
    if not deviation:
        return frames.astype(np.float32)
    size = log_uniform(rng, 0.3, 1.1)
    grain = np.stack(
        [cv2.GaussianBlur(rng.standard_normal(frames.shape[1:3], np.float32), (0, 0), size) for _ in frames]
    )
    grain *= deviation / grain.std()
    return np.clip(frames + (grain[..., None] if frames.ndim == 4 else grain), 0, 1)


def add_flicker(rng: Generator, frames: np.ndarray, amount: float) -> np.ndarray:
    """Exposure that jumps and beats, unevenly over the frame, the grey scale and the dye layers."""
    if not amount:
        return frames.copy()
    size = frames.shape[1:3]
    level, uneven, bend, fog, dye = amount * rng.uniform((0.04, 0, 0, 0, 0), (0.12, 0.05, 0.07, 0.012, 0.03))
    beat, beating = rng.uniform(1.2, 3), rng.choice([0, rng.random()])
    cell = max(size) / rng.uniform(0.8, 3)
    result = np.empty_like(frames)
    for time, frame in enumerate(frames):
        jump = (1 - beating) ** 0.5 * rng.normal() + (2 * beating) ** 0.5 * np.sin(beat * time)
        gain = np.exp(level * jump + uneven * smooth_noise(rng, size, cell), dtype=np.float32)
        if frames.ndim == 4:
            gain = gain[..., None] * np.exp(rng.normal(0, dye, 3), dtype=np.float32)
        result[time] = gain * frame ** float(np.exp(rng.normal(0, bend))) + rng.normal(0, fog)
    return np.clip(result, 0, 1)


def add_dirt(
    rng: Generator, frame: np.ndarray, amount: float, huge_share: float = 0.005, soft_share: float = 0
) -> np.ndarray:
    """Soil one frame in place, and return the dirt's opacity (H, W).

    `soft_share` of the marks have no clear rim, and `huge_share` of the others are huge blotches.
    """
    height, width = frame.shape[:2]
    layers = frame.reshape(height, width, -1)
    opacity = np.zeros((height, width), np.float32)
    for _ in range(rng.poisson(amount * height * width / PIXELS_PER_MARK)):
        soft = soft_share and rng.random() < soft_share
        mark = _soft_mark(rng, min(height, width)) if soft else _random_mark(rng, min(height, width), huge_share)
        top, left = (
            int(rng.integers(side)) - extent // 2 for side, extent in zip(opacity.shape, mark.shape, strict=True)
        )
        region = np.s_[max(top, 0) : top + mark.shape[0], max(left, 0) : left + mark.shape[1]]
        rows, columns = opacity[region].shape
        mark = mark[max(-top, 0) :, max(-left, 0) :][:rows, :columns]
        tone = rng.choice([0.2 * rng.random() ** 2, 1 - 0.25 * rng.random() ** 2, rng.random()], p=[0.52, 0.42, 0.06])
        mottle = rng.choice([0, 0.05], p=[0.7, 0.3]) * smooth_noise(rng, mark.shape, 4)[..., None]
        shade = np.clip(tone + mottle + rng.normal(0, 0.04, layers.shape[2]), 0, 1)
        layers[region] += mark[..., None] * (shade - layers[region])
        opacity[region] += mark * (1 - opacity[region])
    return opacity


def _random_mark(rng: Generator, frame_side: int, huge_share: float) -> np.ndarray:
    kind = rng.random()
    if kind < 0.14:
        mark = _hair(rng)
    elif kind < 0.14 + huge_share:
        mark = _blotch(rng, frame_side * rng.uniform(0.1, 0.25))
    else:
        mark = _blotch(rng, min(log_uniform(rng, 0.8, 9) if kind < 0.85 else log_uniform(rng, 6, 26), frame_side / 6))
    mark = cv2.GaussianBlur(mark, (0, 0), rng.choice([0.2, log_uniform(rng, 0.4, 1.6)], p=[0.35, 0.65]))
    return mark * rng.choice([1, rng.uniform(0.3, 1)])


def _soft_mark(rng: Generator, frame_side: int) -> np.ndarray:
    kind = rng.random()
    if kind < 0.55:  # dust that lay out of focus in the printer
        radius = log_uniform(rng, 1.5, 9)
        spot = cv2.GaussianBlur(np.pad(_blotch(rng, radius), 8), (0, 0), radius * rng.uniform(0.3, 0.8))
        return spot * (log_uniform(rng, 0.12, 0.9) / spot.max())
    if kind < 0.67:  # the edge of a drop that dried
        line = cv2.GaussianBlur(np.pad(_hair(rng), 4), (0, 0), rng.uniform(1, 2.5))
        return line * (log_uniform(rng, 0.12, 0.6) / line.max())
    radius = log_uniform(rng, 4, frame_side / 4)
    core = np.pad(_blotch(rng, radius), 4)
    halo = cv2.GaussianBlur(core, (0, 0), 1 + radius * rng.uniform(0.08, 0.3))
    if kind < 0.85:  # a hole that light has spread around
        return np.maximum(cv2.GaussianBlur(core, (0, 0), rng.uniform(0.4, 1.5)), halo * rng.uniform(0.2, 0.7))
    # Mould or abrasion, which thins out into specks.
    grit = smooth_noise(rng, core.shape, rng.uniform(1.5, 4)) + smooth_noise(rng, core.shape, 2 + radius / 4)
    return np.clip(halo * rng.uniform(0.4, 1) + np.sqrt(halo) * rng.uniform(0.1, 0.3) * grit - 0.05, 0, 1)


def _blotch(rng: Generator, radius: float) -> np.ndarray:
    side = int(4 * radius) + 10
    corners = int(rng.integers(5, 18))
    turns = (np.arange(corners) + rng.uniform(-0.4, 0.4, corners)) * 2 * np.pi / corners
    reach = radius * np.clip(np.exp(rng.normal(0, rng.uniform(0.08, 0.4), corners)), 0.3, 1.6)
    rim = reach * (np.cos(turns) + 1j * np.sin(turns) * rng.uniform(0.5, 1.1)) * np.exp(1j * rng.uniform(0, 7))
    canvas = np.zeros((side, side), np.uint8)
    cv2.fillPoly(canvas, [(8 * (np.c_[rim.real, rim.imag] + side / 2)).astype(np.int32)], 255, cv2.LINE_AA, 3)
    mark = canvas.astype(np.float32) / 255
    if radius > 4 and rng.random() < 0.25:  # flaked emulsion and dried water are patchy
        mark *= np.clip(1 + rng.uniform(0.3, 1.2) * smooth_noise(rng, mark.shape, radius / 2.5), 0, 1)
    return mark


def _hair(rng: Generator) -> np.ndarray:
    steps = int(log_uniform(rng, 4, 28))
    headings = rng.uniform(0, 7) + np.cumsum(rng.normal(rng.normal(0, 0.15), log_uniform(rng, 0.1, 1), steps))
    points = np.cumsum(rng.uniform(2, 5) * np.c_[np.cos(headings), np.sin(headings)], axis=0)
    points -= points.min(axis=0) - 5
    canvas = np.zeros(points.max(axis=0).astype(int)[::-1] + 6, np.uint8)
    cv2.polylines(canvas, [(8 * points).astype(np.int32)], False, 255, int(rng.choice([1, 1, 2])), cv2.LINE_AA, 3)
    return canvas.astype(np.float32) / 255
