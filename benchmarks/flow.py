"""The default preset on damaged generated scenes, with each flow back end that needs no weights."""

import numpy as np

from reelwright.settings import load_settings
from reelwright.stages.order import master_stages
from reelwright.synthetic.damage import damage_shot
from reelwright.synthetic.scenes import render_scene
from tests.float_frames import as_frames, psnr, restored_shot


def run(options) -> None:
    shots = [damage_shot(render_scene(seed, 24, 216, 288), seed) for seed in range(8000, 8008)]
    print("| flow back end | PSNR, dB |\n| --- | --- |")
    for backend in ("dis", "patch"):
        stages = master_stages(load_settings(overrides={"motion.backend": backend}))
        scores = [psnr(as_frames(restored_shot(stages, shot.frames)), shot.truth) for shot in shots]
        print(f"| {backend} | {np.mean(scores):.2f} |")
