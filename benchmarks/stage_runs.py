"""Runs stages over one shot of generated frames, for benchmarks and tests."""

import numpy as np
from reelwright.stages.picture import Picture

from reelwright.pixels import PixelFormat
from reelwright.stages.stage import ShotFacts, run_stages, total_reach


def restored_shot(stages, frames, wanted=None):
    """The pictures that come out for float frames (count, H, W), as 8-bit grey, or (count, H, W, 3), as 10-bit RGB."""
    format = PixelFormat("grey") if frames.ndim == 3 else PixelFormat("rgb", 10)
    samples = np.rint(frames.clip(0, 1) * format.peak).astype(format.dtype).reshape(*frames.shape[:3], -1)
    shot = ShotFacts(len(frames))
    wanted = range(len(frames)) if wanted is None else wanted
    pictures = (
        Picture.from_planes(index, format, tuple(samples[index].transpose(2, 0, 1).copy()))
        for index in shot.around(wanted, total_reach(stages))
    )
    return list(run_stages(stages, pictures, shot, wanted))


def as_frames(pictures):
    stacked = np.stack([np.dstack(picture.to_planes()) for picture in pictures]) / pictures[0].format.peak
    return stacked[..., 0] if stacked.shape[3] == 1 else stacked


def psnr(frames, truth):
    """In dB against the truth in 8 bits, and at most 60."""
    error = np.mean((np.rint(255 * frames.clip(0, 1)) - np.rint(255 * truth)) ** 2)
    return float(min(60, 10 * np.log10(255**2 / max(error, 1e-9))))
