"""How much of a known jitter the weave stage leaves, and how far the result strays from the camera's true path."""

import time

import numpy as np

from reelwright.restoration.weave.stage import Weave, WeaveSettings
from reelwright.synthetic.damage import damage_shot
from tests.float_frames import restored_shot
from tests.transport import filmed

SEEDS = range(7000, 7002)
COUNT, SIZE = 120, (216, 288)
# Deviations of x and y in pixels, and of the turn in degrees.
JITTER = (0.8, 1.2, 0.15)


def run(options) -> None:
    times, none = np.linspace(-1, 1, COUNT), np.zeros(COUNT)
    cameras = {
        "still": (none, none, none, none + 1),
        "even pan": (120 * times, 20 * times, none, none + 1),
        "zoom": (none, none, none, 1.1 + 0.1 * times),
        "pan that starts and stops": (60 * np.tanh(3 * times), none, none, none + 1),
    }
    print(
        "| camera | shift left, % | turn left, % | position left, % | off the path, px | worst, px | CPU ms a frame |"
    )
    print("| --- | --- | --- | --- | --- | --- | --- |")
    for name, path in cameras.items():
        rows = np.array([_scores(seed, np.stack(path, axis=1)) for seed in SEEDS])
        shift, turn, position, off, _, cost = rows.mean(axis=0)
        print(
            f"| {name} | {shift:.0f} | {turn:.0f} | {position:.0f} | {off:.2f} | {rows[:, 4].max():.2f} | {cost:.0f} |"
        )


def _scores(seed, views):
    """Shift and turn are from frame to frame, which is what the eye sees. Position includes any slow sway."""
    jitter = np.random.default_rng(seed).normal(0, JITTER, (COUNT, 3))
    frames = damage_shot(filmed(seed, SIZE, views + np.pad(jitter, ((0, 0), (0, 1)))), seed).frames
    start = time.process_time()
    pictures = restored_shot([Weave(WeaveSettings())], frames)
    cost = 1000 * (time.process_time() - start) / COUNT
    left = jitter + [[picture.notes[f"weave_{axis}"] for axis in ("x", "y", "angle")] for picture in pictures]
    steps_left, steps, norm = np.diff(left, axis=0), np.diff(jitter, axis=0), np.linalg.norm
    return (
        100 * norm(steps_left[:, :2]) / norm(steps[:, :2]),
        100 * norm(steps_left[:, 2]) / norm(steps[:, 2]),
        100 * norm(left[:, :2]) / norm(jitter[:, :2]),
        norm(left[:, :2]) / np.sqrt(COUNT),
        norm(left[:, :2], axis=1).max(),
        cost,
    )
