"""Flicker that comes from the lights of a scene. Frames are grey, (count, H, W), in 0..1."""

import cv2
import numpy as np

from reelwright.synthetic.textures import smooth_noise


def lit_by_lamp(frames: np.ndarray, seed: int, cycles: float, depth: float = 0.2) -> np.ndarray:
    """A lamp that beats unsteadily, `cycles` times a frame, and lights a third of the picture with sharp shadows."""
    rng = np.random.default_rng([17, seed])
    count, height, width = frames.shape
    field = smooth_noise(rng, (height, width), width / 4)
    share = cv2.GaussianBlur((field > np.quantile(field, 2 / 3)).astype(np.float32), (0, 0), 1)
    light = np.sin(2 * np.pi * cycles * np.arange(count) + np.cumsum(rng.normal(0, 0.25, count)))
    return np.clip(frames * (1 + depth * share * light[:, None, None]), 0, 1).astype(np.float32)


def lit_by_mains(frames: np.ndarray, seed: int, cycles: float, bands: float, duty: float | None = None) -> np.ndarray:
    """Uneven light that beats `cycles` times a frame, and `bands` times while a rolling shutter reads one.

    It is a rectified sine, or with `duty` an LED that is on for that share of the time.
    """
    rng = np.random.default_rng([19, seed])
    count, height, width = frames.shape
    phase = cycles * np.arange(count)[:, None] + bands * np.arange(height) / height + rng.random()
    # The exposure lasts a fifth of a beat.
    exposed = phase[..., None] + np.linspace(0, 0.2, 16)
    light = np.abs(np.sin(np.pi * exposed)) - 2 / np.pi if duty is None else (exposed % 1 < duty) - duty
    share = np.clip(0.3 + 0.1 * smooth_noise(rng, (height, width), width / 3), 0, 1)
    return np.clip(frames * (1 + share * light.mean(-1)[..., None]), 0, 1).astype(np.float32)


def panned(frames: np.ndarray, pixels: int) -> np.ndarray:
    """What a camera sees that crosses the frames at `pixels` a frame. It is narrower by the distance."""
    width = frames.shape[2] - pixels * (len(frames) - 1)
    return np.stack([frame[:, pixels * time : pixels * time + width] for time, frame in enumerate(frames)])
