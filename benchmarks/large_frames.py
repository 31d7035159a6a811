"""Time and memory for 2K and 4K scans."""

import cv2
import numpy as np

from benchmarks.speed import restore
from reelwright.media import write_video
from reelwright.synthetic.damage import damage_shot
from reelwright.synthetic.scenes import render_scene

SIZES = {"2K": (1080, 2048), "4K": (2160, 4096)}
# More than the window, so that a worker's memory reaches its peak.
FRAMES = 56


def run(options) -> None:
    frames = (65535 * damage_shot(render_scene(0, FRAMES, 540, 1024, pace=0.5), 0).frames).astype(np.uint16)
    print("| 16-bit RGB, one worker | processor ms a megapixel | peak memory, GB |\n| --- | --- | --- |")
    for name, (height, width) in SIZES.items():
        enlarged = (np.dstack([cv2.resize(frame, (width, height))] * 3) for frame in frames)
        film = write_video(options.scratch / f"{name}.mkv", enlarged)
        measured = restore(options.scratch, film, "archive", "--engine=inline", "--workers=1")
        cost = 1e9 * measured.cpu_seconds / (FRAMES * height * width)
        print(f"| {name} | {cost:.0f} | {measured.driver_bytes / 1e9:.2f} |", flush=True)
