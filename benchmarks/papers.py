"""Each paper's method on generated scenes: lamps in the scene, mains flicker, and the forms of Fulari et al."""

import time
from argparse import Namespace
from collections.abc import Callable, Mapping
from functools import partial

import cv2
import numpy as np

from reelwright.motion.stage import Motion, MotionSettings
from reelwright.pixels import PixelFormat
from reelwright.quality.measures.fidelity import psnr
from reelwright.restoration.flicker.local import LocalFlicker
from reelwright.restoration.flicker.mains import MainsFlicker
from reelwright.restoration.flicker.profiles import ProfileFlicker, ProfileSettings
from reelwright.restoration.paper import Paper, PaperSettings
from reelwright.stages.order import StageSettings, master_stages
from reelwright.stages.runner import restore_pictures
from reelwright.stages.stage import ShotFacts, Stage, total_reach
from reelwright.synthetic.damage import damage_shot
from reelwright.synthetic.scenes import render_scene
from tests.lamps import lit_by_lamp, lit_by_mains, panned

# No shipped weights were trained on the scenes from here on.
FIRST_SEED = 70_001
SLOW_MOTION = 0.1
# The forms of Fulari et al. take seconds a frame, so they are scored on the middle frame of a short shot at each pace.
PACES, MIDDLE = (0.1, 0.2, 0.3, 0.4) * 3, 5
# In codes: an error that shows.
VISIBLE = 20
Case = Callable[[int], tuple[np.ndarray, np.ndarray]]
"""From a seed to the truth and the damaged frames."""


def scene(seed: int, count: int = 48, width: int = 192, pace: float = 0.5) -> np.ndarray:
    """With grain, and with headroom, so that the flicker is not clipped."""
    return damage_shot(0.8 * render_scene(seed, count, 108, width, pace=pace), seed, flicker=0, dirt=0).truth


def lamps(seed: int, cycles: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    truth = frames = scene(seed)
    for number, beat in enumerate(cycles):
        frames = lit_by_lamp(frames, seed + 10 * number, beat)
    return truth, frames


def lamp_under_pan(seed: int) -> tuple[np.ndarray, np.ndarray]:
    wide = scene(seed, width=192 + 3 * 47, pace=0)
    return panned(wide, 3), panned(lit_by_lamp(wide, seed, 0.3), 3)


def mains(seed: int, rate: int, bands: float, duty: float | None = None) -> tuple[np.ndarray, np.ndarray]:
    truth = scene(seed, 72, pace=SLOW_MOTION)
    return truth, lit_by_mains(truth, seed, 100 / rate, bands, duty)


def film(seed: int, count: int, dirt: float, pace: float = 0.5) -> tuple[np.ndarray, np.ndarray]:
    damaged = damage_shot(scene(seed, count, pace=pace), seed, dirt=dirt, grain=0)
    return damaged.truth, damaged.frames


FLICKER_CASES: dict[str, Case] = {
    "film": partial(film, count=48, dirt=0),
    "one lamp": partial(lamps, cycles=(0.3,)),
    "two lamps": partial(lamps, cycles=(0.17, 0.42)),
    "a lamp under a pan": lamp_under_pan,
    "mains, 240 fps": partial(mains, rate=240, bands=0.4),
    "mains, 1,000 fps": partial(mains, rate=1000, bands=0),
    "mains, 2,000 fps": partial(mains, rate=2000, bands=0),
    "rolling bands, 120 fps": partial(mains, rate=120, bands=0.8),
    "narrow LED bands": partial(mains, rate=90, bands=7, duty=0.4),
    "no flicker": partial(lamps, cycles=()),
}


def as_codes(frames: np.ndarray) -> np.ndarray:
    return np.rint(frames * 255).astype(np.uint8)


def restore(stages: list[Stage], codes: np.ndarray, wanted: range | None = None) -> np.ndarray:
    shot, wanted = ShotFacts(len(codes)), wanted or range(len(codes))
    pictures = ((codes[index],) for index in shot.around(wanted, total_reach(stages)))
    restored = restore_pictures(stages, pictures, PixelFormat("grey"), shot, wanted)
    return np.stack([picture.over((codes[picture.index],))[0] for picture in restored])


def unsteadiness(frames: np.ndarray, truth: np.ndarray) -> float:
    cells = [cv2.resize(error, (24, 27), interpolation=cv2.INTER_AREA) for error in frames.astype(np.float32) - truth]
    return float(np.diff(cells, axis=0).std())


def score(frames: np.ndarray, truth: np.ndarray, damaged: np.ndarray | None = None) -> str:
    decibels = f"{min(60, psnr(float(np.mean((frames / 255 - truth / 255) ** 2)))):.1f}"
    before = 0 if damaged is None else unsteadiness(damaged, truth)
    return f"{decibels} ({unsteadiness(frames, truth) / before:.0%})" if before else decibels


def print_table(cases: Mapping[str, Case], methods: Mapping[str, list[Stage]]) -> None:
    print("| case | damaged | " + " | ".join(methods) + " |\n" + "| --- " * (len(methods) + 2) + "|")
    seconds, count = dict.fromkeys(methods, 0.0), 0
    for seed, (name, case) in enumerate(cases.items(), FIRST_SEED):
        truth, damaged = map(as_codes, case(seed))
        count += len(truth)
        cells = [name, score(damaged, truth)]
        for method, stages in methods.items():
            start = time.process_time()
            restored = restore(stages, damaged)
            seconds[method] += time.process_time() - start
            cells.append(score(restored, truth, damaged))
        print("| " + " | ".join(cells) + " |", flush=True)
    print("| CPU ms a frame | | " + " | ".join(f"{1000 * spent / count:.0f}" for spent in seconds.values()) + " |\n")


def beyond_gain(frame: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The size of the error that flicker does not explain."""
    gain = cv2.medianBlur(np.clip(128 * (frame + 4.0) / (truth + 4.0), 0, 255).astype(np.uint8), 33) / 128
    return np.abs(frame - truth * gain)


def print_forms(forms: Mapping[str, list[Stage]]) -> None:
    shots = [tuple(map(as_codes, film(seed, 2 * MIDDLE + 1, 2, pace))) for seed, pace in enumerate(PACES, FIRST_SEED)]
    truth = np.stack([true[MIDDLE] for true, _ in shots])
    before = np.stack([beyond_gain(damaged[MIDDLE], true[MIDDLE]) for true, damaged in shots])
    dirty, sound = before > VISIBLE, before < VISIBLE / 2
    print("| form | dB | dirt left | sound pixels harmed |\n" + "| --- " * 4 + "|")
    for name, stages in forms.items():
        frames = np.concatenate([restore(stages, damaged, range(MIDDLE, MIDDLE + 1)) for _, damaged in shots])
        after = np.stack(list(map(beyond_gain, frames, truth)))
        left, harmed = np.mean(after[dirty] > before[dirty] / 3), np.mean(after[sound] > VISIBLE)
        print(f"| {name} | {score(frames, truth)} | {left:.0%} | {harmed:.2%} |", flush=True)


def run(options: Namespace) -> None:
    motion = Motion(MotionSettings())
    print("PSNR in dB, and the share of the flicker that is left. Frames are 192 × 108; PSNR is capped at 60.\n")
    flicker_methods = {
        "lfista": master_stages(StageSettings.model_validate({"dirt": {"strength": 0}})),
        "profiles": [motion, ProfileFlicker(1, ProfileSettings())],
        "profiles, segments": [motion, ProfileFlicker(1, ProfileSettings(regions="segments"))],
        "local": [motion, LocalFlicker()],
        "mains": [motion, MainsFlicker()],
    }
    print_table(FLICKER_CASES, flicker_methods)
    forms = {
        "the input": [],
        "default": master_stages(StageSettings()),
        "LFISTA": [motion, Paper(PaperSettings())],
        "LFISTA, relative τ_r": [motion, Paper(PaperSettings(occlusion="relative"))],
        "LFISTA-SHARP": [motion, Paper(PaperSettings(sharp=True))],
        "FISTA": [motion, Paper(PaperSettings(solver="fista"))],
    }
    print_forms(forms)
