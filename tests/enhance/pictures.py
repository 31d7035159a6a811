"""Small clips, and stages run over them."""

from functools import cache

import numpy as np
import torch

from reelwright.pixels import PixelFormat
from reelwright.stages.stage import ShotFacts
from reelwright.stages.units import from_units, to_units
from reelwright.synthetic.scenes import render_scene
from tests.stages_on_clips import restored

GREY = PixelFormat("grey", full_range=False)


@cache
def scene(count=8, height=64, width=80, seed=4, pace=0.3):
    return render_scene(seed, count, height, width, pace=pace)


def as_planes(frames, format=GREY):
    """Planes that differ from one another, from (T, H, W) luma in units."""
    clip = []
    for frame in torch.from_numpy(np.ascontiguousarray(frames)):
        rows, columns = format.chroma_step
        tint = (frame[::rows, ::columns] - 0.5) / 4
        planes = {"grey": [frame], "yuv": [frame, tint, -tint], "rgb": [frame, 0.8 * frame, 0.2 + frame / 2]}
        values = planes[format.family] + [frame] * format.alpha
        clip.append(tuple(from_units(value.clone(), format, plane).numpy() for plane, value in enumerate(values)))
    return clip


def run(stages, clip, format=GREY, wanted=None, field_order="progressive"):
    return restored(stages, clip, format, wanted=wanted, shot=ShotFacts(len(clip), field_order=field_order))


def lumas(stages, frames, **options):
    codes = np.stack([plane for (plane,) in run(stages, as_planes(frames), **options)])
    return to_units(torch.from_numpy(codes), GREY, 0).numpy()


def psnr(frames, truth):
    return -10 * np.log10(np.mean(np.square(frames - truth)))
