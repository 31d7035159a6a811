"""Tiny shots, and a way to run one stage over them."""

from dataclasses import replace
from functools import cache

import cv2
import numpy as np

from reelwright.motion.stage import Motion, MotionSettings
from reelwright.pixels import PixelFormat
from tests.stages_on_clips import results

FLOAT_GREY = PixelFormat("grey", 32)


@cache
def scene(count, width=64, pace=0.3, colour=False):
    """A texture that drifts `pace` pixels a frame, with headroom, so that flicker is not clipped."""
    noise = np.random.default_rng(3).standard_normal((40, width + 32, 3), np.float32)
    texture = 0.4 + 0.25 * np.tanh(2 * cv2.GaussianBlur(noise, (0, 0), 1.5) + 6 * cv2.GaussianBlur(noise, (0, 0), 5))
    shifts = (np.float32([[1, 0, -pace * time], [0, 1, 0]]) for time in range(count))
    frames = np.stack([cv2.warpAffine(texture, shift, (width, 40), flags=cv2.INTER_CUBIC) for shift in shifts])
    return frames if colour else frames[..., 0].copy()


def exposures(count, seed=0, depth=0.12):
    return np.random.default_rng(seed).uniform(1 - depth, 1 + depth, (count, 1, 1)).astype(np.float32)


def after_motion(stage):
    return [Motion(MotionSettings()), stage]


def restore_planes(stage, frames, format, wanted=None):
    """The runner's results, each with all of its planes."""
    pictures = results(after_motion(stage), frames, format, wanted)
    return [replace(picture, planes=picture.over(frames[picture.index])) for picture in pictures]


def restore(stage, frames, wanted=None):
    """Float frames, grey or RGB, in and out."""
    colour = frames.ndim == 4
    planes = [tuple(np.moveaxis(np.atleast_3d(frame), 2, 0).astype(np.float32, order="C")) for frame in frames]
    pictures = restore_planes(stage, planes, PixelFormat("rgb", 32) if colour else FLOAT_GREY, wanted)
    result = np.stack([np.dstack(picture.planes) for picture in pictures])
    return result if colour else result[..., 0]


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def error_left(stage, truth, damaged, wanted=None):
    kept = list(wanted or range(len(truth)))
    return rms(restore(stage, damaged, wanted) - truth[kept]) / rms((damaged - truth)[kept])
