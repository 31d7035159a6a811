"""Cut detection and repeats on reels joined from damaged clips, and what the survey costs."""

import time

import numpy as np

from reelwright.pixels import PixelFormat
from reelwright.shots.finding import find_shots
from reelwright.shots.survey import ROW, survey
from reelwright.synthetic.damage import damage_shot
from reelwright.synthetic.scenes import render_scene

GREY = PixelFormat("grey")
CLIPS = 120
FIRST_SEED = 5000


def run(options) -> None:
    rng = np.random.default_rng(0)
    clips = [_clip(rng, seed, (144, 192)) for seed in range(FIRST_SEED, FIRST_SEED + CLIPS)]
    shown = [np.arange(len(clip) * 3 // 2) * 2 // 3 for clip in clips]
    repeated = [
        _as_bytes(clip[order] + rng.normal(0, 0.7, clip[order].shape)) for clip, order in zip(clips, shown, strict=True)
    ]
    reels = {
        "flicker, dirt and motion": (clips, 0),
        "and a flash in every shot": ([_flashed(clip) for clip in clips], 0),
        "and black bars": ([np.pad(clip, ((0, 0), (0, 0), (32, 32))) for clip in clips], 0),
        "and lossy repeats, 16 in 24": (repeated, sum(map(len, repeated)) - sum(len({*order}) for order in shown)),
    }
    print("| reel | cuts | recall | precision | repeats | repeats found |\n| --- | --- | --- | --- | --- | --- |")
    for name, (reel, repeats) in reels.items():
        true = set(np.cumsum([len(clip) for clip in reel[:-1]]).tolist())
        shots = find_shots(survey(((frame,) for clip in reel for frame in clip), GREY), GREY)
        found = {shot.frames.start for shot in shots[1:]}
        recall, precision = len(true & found) / len(true), len(true & found) / max(len(found), 1)
        collapsed = sum(len(shot.frames) - shot.picture_count for shot in shots)
        print(f"| {name} | {len(true)} | {recall:.1%} | {precision:.1%} | {repeats} | {collapsed} |")
    large = np.concatenate([_clip(rng, seed, (576, 720)) for seed in range(FIRST_SEED, FIRST_SEED + 4)])
    start = time.process_time()
    survey(((frame,) for frame in large), GREY)
    cost = 1000 * (time.process_time() - start) / len(large)
    print(f"\nThe survey takes {cost:.2f} ms of CPU for a 720×576 frame, and keeps {ROW.itemsize} bytes of it.")


def _clip(rng, seed, size):
    scene = render_scene(seed, int(rng.integers(8, 30)), *size)
    return _as_bytes(255 * damage_shot(scene, seed, dirt=rng.uniform(0, 3)).frames)


def _as_bytes(levels):
    return np.rint(levels).clip(0, 255).astype(np.uint8)


def _flashed(clip):
    flashed = clip.copy()
    flashed[len(clip) // 2] = _as_bytes(2.5 * clip[len(clip) // 2] + 80)
    return flashed
