"""The scratch stage on generated scenes, which have poles and figures of their own, with and without scratches."""

import time

import numpy as np

from reelwright.motion.stage import Motion, MotionSettings
from reelwright.restoration.scratches.stage import Scratches
from reelwright.synthetic.damage import damage_shot
from reelwright.synthetic.scenes import render_scene
from tests.float_frames import as_frames, psnr, restored_shot
from tests.transport import scratch_shot

SEEDS = range(6000, 6012)
COUNT, SIZE = 30, (288, 384)
# In units: an error of 20 grey levels is plain to see.
VISIBLE = 20 / 255


def run(options) -> None:
    truths = [damage_shot(render_scene(seed, COUNT, *SIZE), seed, flicker=0, dirt=0).frames for seed in SEEDS]
    print("| shots | before, dB | after, dB | scratch left, % | harm, ppm | lines flagged a frame | CPU ms a frame |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    for name, lines in (("scratched", 4), ("clean", 0)):
        rows = [_scores(scratch_shot(truth, seed, lines)) for seed, truth in zip(SEEDS, truths, strict=True)]
        print(f"| {name} | " + " | ".join(f"{value:.1f}" for value in np.mean(rows, axis=0)) + " |")


def _scores(shot):
    start = time.process_time()
    pictures = restored_shot([Motion(MotionSettings()), Scratches()], shot.frames)
    cost = 1000 * (time.process_time() - start) / COUNT
    restored = as_frames(pictures)
    before, after = np.abs(shot.frames - shot.truth), np.abs(restored - shot.truth)
    visible = before > VISIBLE
    return (
        psnr(shot.frames, shot.truth),
        psnr(restored, shot.truth),
        100 * np.count_nonzero(after[visible] > before[visible] / 3) / max(visible.sum(), 1),
        1e6 * np.mean((after > VISIBLE) & (shot.opacity < 0.004)),
        np.mean([picture.notes["scratches_left"] for picture in pictures]),
        cost,
    )
