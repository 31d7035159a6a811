"""The default preset against the papers' methods, FFmpeg's filters, and itself with each part switched off."""

import subprocess
from contextlib import nullcontext
from unittest.mock import patch

import cv2
import numpy as np
import torch

from reelwright.restoration.flicker import correction
from reelwright.settings import load_settings
from reelwright.stages.order import master_stages
from reelwright.synthetic.damage import Damaged, add_dirt, damage_shot
from reelwright.synthetic.scenes import render_scene
from tests.float_frames import as_frames, psnr, restored_shot

SCENES, SHAPE = range(2_000_000, 2_000_005), (40, 192, 256)
FFMPEG_FILTERS = "deflicker=size=11:mode=am,tpad=start=1:stop=1:start_mode=clone:stop_mode=clone,tmedian=radius=1"
# In units: an error that is plain to see.
PLAIN = 20 / 255
DIRT = "reelwright.restoration.dirt"


def preset(name=None, without=None, **overrides):
    stages = master_stages(load_settings(name, None, {key.replace("__", "."): v for key, v in overrides.items()}))

    def restore(frames):
        with patch(*without) if without else nullcontext():
            return as_frames(restored_shot(stages, frames))

    return restore


def ffmpeg(frames):
    raw = "-f", "rawvideo", "-pix_fmt", "gray"
    command = "ffmpeg", "-v", "error", *raw, "-s", "{2}x{1}".format(*frames.shape), "-i", "-", "-vf", FFMPEG_FILTERS
    given = np.rint(frames * 255).astype(np.uint8).tobytes()
    result = subprocess.run([*command, *raw, "-"], input=given, capture_output=True, check=True).stdout
    return np.frombuffer(result, np.uint8)[: frames.size].reshape(frames.shape) / 255


def _all_dirt(census, marks, *_):
    return torch.full(marks.shape[:2], 9.0)


def methods():
    return {
        "damaged": lambda frames: frames,
        "**default**": preset(),
        "`fast`": preset("fast"),
        "FFmpeg: deflicker, tmedian": ffmpeg,
        "Forbin and Vlachos, with our dirt stage": preset(flicker__method="profiles"),
        "Pitié (`local`)": preset("local"),
        "default without the flicker stage": preset(flicker__strength=0),
        "default without the dirt stage": preset(dirt__strength=0),
        "default with a window of ±5": preset(flicker__window=5),
        "default without refined flow": preset(without=(f"{DIRT}.alignment._refined", lambda flows, *_: flows)),
        "default without the census": preset(without=(f"{DIRT}.census.Census.decide", _all_dirt)),
    }


def _otherwise_damaged(truth, seed):
    rng = np.random.default_rng(seed)
    frames = (truth * rng.uniform(0.8, 1.2, (len(truth), 1, 1))).astype(np.float32)
    opacity = np.stack([add_dirt(rng, frame, 1, soft_share=1) for frame in frames])
    return Damaged(truth, frames.clip(0, 1), opacity)


def _without_local_gain(frames, truth, sound):
    def local(images):
        return np.stack([cv2.blur(image, (33, 33)) for image in (images * sound).astype(np.float32)]) + 1e-4

    return np.abs(frames - truth * local(frames) / local(truth))


def score(restored, shot):
    """PSNR, and percentages of flicker and of dirt left, and sound pixels per million made plainly wrong."""
    sound = np.stack([cv2.dilate(opacity, np.ones((3, 3))) == 0 for opacity in shot.opacity])
    after, before = (_without_local_gain(frames, shot.truth, sound) for frames in (restored, shot.frames))
    steps = [
        np.diff([cv2.resize(error, (12, 9), interpolation=cv2.INTER_AREA) for error in errors], axis=0).std()
        for errors in ((restored - shot.truth) * sound, (shot.frames - shot.truth) * sound)
    ]
    dirty = (shot.opacity > 0.25) & (before > PLAIN)
    harmed = sound & (after > PLAIN) & (before < PLAIN / 2)
    dirt_left = 100 * np.mean(after[dirty] > before[dirty] / 3)
    return psnr(restored, shot.truth), 100 * steps[0] / steps[1], dirt_left, 1e6 * np.mean(harmed)


def _row(name, restore, damaged, clean):
    db, flicker, dirt, harm = np.mean([score(restore(shot.frames), shot) for shot in damaged], axis=0)
    untouched = np.mean([psnr(restore(shot.truth), shot.truth) for shot in clean])
    print(f"| {name} | {db:.1f} | {flicker:.0f} | {dirt:.0f} | {harm:.0f} | {untouched:.1f} |", flush=True)


def run(options) -> None:
    header = "| method | PSNR, dB | flicker left, % | dirt left, % | harm, ppm | clean footage, dB |\n" + "| --- " * 6
    shots = [damage_shot(render_scene(seed, *SHAPE), seed) for seed in SCENES]
    print(header + "|")
    for name, restore in methods().items():
        _row(name, restore, shots, shots)
    print("\nAn even scatter of gain within ±20%, and marks without a clear rim.\n\n" + header + "|")
    others = [_otherwise_damaged(shot.truth, seed) for seed, shot in zip(SCENES, shots, strict=True)]
    rows = {
        "damaged": lambda frames: frames,
        "**default**": preset(),
        "default without the flicker's bounds": preset(
            without=(f"{correction.__name__}.bounded_exposure", lambda own, _: (own[..., :1], 0))
        ),
    }
    for name, restore in rows.items():
        _row(name, restore, others, others)
    print("\nThe paper's own form is slow, so it is compared on two small shots.\n\n" + header + "|")
    small = [damage_shot(render_scene(seed, 16, 96, 128), seed) for seed in SCENES[:2]]
    for name, restore in (("damaged", lambda frames: frames), ("**default**", preset()), ("`paper`", preset("paper"))):
        _row(name, restore, small, small)
