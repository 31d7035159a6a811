import numpy as np

from reelwright.pixels import PixelFormat
from reelwright.quality.gauge import Gauge
from reelwright.settings import load_settings
from reelwright.stages.order import master_stages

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
