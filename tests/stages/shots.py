import cv2
import numpy as np

from reelwright.pixels import PixelFormat
from reelwright.quality.gauge import Gauge
from reelwright.settings import load_settings
from reelwright.stages.order import master_stages
from reelwright.synthetic.damage import add_grain, damage_shot
from reelwright.synthetic.dust import Dust
from reelwright.synthetic.scenes import render_scene

FORMATS = [
    PixelFormat("grey"),
    PixelFormat("yuv", 10, (2, 2), full_range=False),
    PixelFormat("rgb", 16, alpha=True),
    PixelFormat("rgb", 32, linear=True),
]


def stages_of(preset=None, **overrides):
    return [*master_stages(load_settings(preset, overrides=overrides)), Gauge()]


def pictures_in(format, frames):
    def samples(frame, plane):
        zero, span = format.levels(plane)
        rows, columns = format.chroma_step if format.is_chroma(plane) else (1, 1)
        values = 0.2 * (frame[::rows, ::columns] - 0.5) if format.is_chroma(plane) else frame
        return np.ascontiguousarray((zero + span * values).astype(format.dtype))

    return [tuple(samples(frame, plane) for plane in range(format.colour_planes + format.alpha)) for frame in frames]


def dirty_scan(format, height, width, count=4):
    """An enlarged print with flicker, grain, about twenty specks a frame and a few blotches."""
    frames = damage_shot(0.85 * render_scene(5, count, 320, 432, pace=0), 5, flicker=0.5, dirt=0.2, grain=0).frames
    dust, rng = Dust(1.2e-4, 1, 0.4, 0.6, 0.2, 0.7, ()), np.random.default_rng(0)
    for frame in frames:
        dust.settle(rng, frame[..., None])
    large = np.stack([cv2.resize(frame, (width, height)) for frame in frames])
    return pictures_in(format, add_grain(np.random.default_rng(0), large, 0.012))
