"""A long film that costs little to make."""

import itertools
from pathlib import Path

import numpy as np

from reelwright.media import write_video
from reelwright.synthetic.damage import damage_shot
from reelwright.synthetic.scenes import render_scene

LOOP_FRAMES = 25


def write_film(path: Path, frames: int, height: int, width: int) -> Path:
    """One damaged shot, played back and forth."""
    shot = damage_shot(render_scene(0, min(frames, LOOP_FRAMES), height, width, pace=0.5), seed=0).frames
    shot = (shot.clip(0, 1) * 255).astype(np.uint8)
    path.parent.mkdir(parents=True, exist_ok=True)
    return write_video(path, itertools.islice(itertools.cycle([*shot, *shot[-2:0:-1]]), frames))
