"""How much of the true harm lies in the fifth of the shots that the review queue ranks worst."""

from collections.abc import Sequence
from typing import Any

import cv2
import numpy as np

from reelwright.quality.gauge import Gauge
from reelwright.quality.logs import frames_table, measures_table, shots_table
from reelwright.stages.order import StageSettings, master_stages
from reelwright.synthetic.damage import Damaged, damage_shot
from reelwright.synthetic.scenes import render_scene
from tests.float_frames import as_frames, restored_shot

SHOTS = 40
SHAPE = (20, 216, 288)
# Far from the seeds that the shipped weights were trained on.
FIRST_SEED = 7_000_000
DIRT_AMOUNTS = (0, 0.1, 0.3, 1)
# Units: a sound pixel that ends up wrong by this much, beyond its region's brightness, was visibly harmed.
VISIBLE = 20 / 255
REGION = (33, 33)


def share_in_worst_fifth(scores: Sequence[float], harms: Sequence[float]) -> float:
    worst = np.argsort(np.negative(scores), kind="stable")[: round(len(scores) / 5)]
    return float(np.take(harms, worst).sum() / max(sum(harms), 1e-12))


def _true_harm(damaged: Damaged, restored: np.ndarray) -> float:
    harmed = 0
    for truth, opacity, before, after in zip(damaged.truth, damaged.opacity, damaged.frames, restored, strict=True):
        sound = cv2.dilate(opacity.astype(np.float32), np.ones((3, 3))) == 0
        level = cv2.blur(truth * sound, REGION) + 1e-4
        was, now = (abs(side - truth * cv2.blur(side * sound, REGION) / level) for side in (before, after))
        harmed += np.count_nonzero(sound & (now > VISIBLE) & (was < VISIBLE / 2))
    return harmed / restored.size


def run(options: Any) -> None:
    stages, harms, rows = [*master_stages(StageSettings()), Gauge()], [], []
    for shot in range(SHOTS):
        seed = FIRST_SEED + shot
        damaged = damage_shot(render_scene(seed, *SHAPE), seed, dirt=DIRT_AMOUNTS[shot % len(DIRT_AMOUNTS)])
        pictures = restored_shot(stages, damaged.frames)
        harms.append(_true_harm(damaged, as_frames(pictures)))
        rows += [(shot, shot * SHAPE[0] + picture.index, picture.notes) for picture in pictures]
    shots = shots_table(frames_table("generated", "benchmark", [measures_table(rows)]))
    rankings = {
        "the review score": shots["review_score"].to_pylist(),
        "the area repaired": shots["repaired_fraction"].to_pylist(),
        "the true harm, which no score can beat": harms,
    }
    print(f"| {SHOTS} generated shots ranked by | harm in the worst fifth |\n| --- | --- |")
    for name, scores in rankings.items():
        print(f"| {name} | {share_in_worst_fifth(scores, harms):.0%} |")
