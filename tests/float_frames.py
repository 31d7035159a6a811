"""Runs stages over one shot of generated frames in 0..1, for tests and benchmarks."""

from dataclasses import replace

import numpy as np

from reelwright.pixels import PixelFormat
from reelwright.stages.runner import restore_pictures
from reelwright.stages.stage import ShotFacts


def as_samples(frames):
    """Planes and format for float frames (count, H, W), as 8-bit grey, or (count, H, W, 3), as 10-bit RGB."""
    format = PixelFormat("grey") if frames.ndim == 3 else PixelFormat("rgb", 10)
    samples = np.rint(frames.clip(0, 1) * format.peak).astype(format.dtype).reshape(*frames.shape[:3], -1)
    return [tuple(frame.transpose(2, 0, 1).copy()) for frame in samples], format


def restored_shot(stages, frames, **options):
    """The runner's `Restored` for each frame, with all its planes."""
    planes, format = as_samples(frames)
    results = restore_pictures(stages, planes, format, ShotFacts(len(frames)), range(len(frames)), **options)
    return [replace(result, planes=result.over(source)) for result, source in zip(results, planes, strict=True)]


def as_frames(pictures):
    stacked = np.stack([np.dstack(picture.planes) for picture in pictures])
    return stacked[..., 0] / 255 if stacked.shape[3] == 1 else stacked / 1023


def psnr(frames, truth):
    """In dB against the truth in 8 bits, and at most 60."""
    error = np.mean((np.rint(255 * frames.clip(0, 1)) - np.rint(255 * truth)) ** 2)
    return float(min(60, 10 * np.log10(255**2 / max(error, 1e-9))))
