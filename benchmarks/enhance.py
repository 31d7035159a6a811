"""Enhancement against FFmpeg's filters, and its ablation.

REELWRIGHT_CLEAN_CLIPS names a folder of clean clips, each one shot of 31 frames or more. Else scenes are generated.
"""

import os
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path

import cv2
import numpy as np
import torch

from benchmarks.enhance_baselines import DENOISERS, UNSHARP, Filter, filtered, psnr, read_luma, rescaled
from reelwright.enhance.filters import sample
from reelwright.enhance.settings import EnhanceSettings, stages_for
from reelwright.enhance.stages import Deblur, Denoise, Parts, UpscaleByFour
from reelwright.motion.dis import DisFlow
from reelwright.motion.flow import steadied
from reelwright.pixels import PixelFormat
from reelwright.stages.runner import restore_pictures
from reelwright.stages.stage import ShotFacts, Stage, total_reach
from reelwright.synthetic.scenes import render_scene
from reelwright.training.enhance import damage

FRAMES = 31
# The tasks at full size are scored on these frames, because bm3d takes seconds for each. Upscaling is scored on all.
SCORED = range(6, 10)
CRFS = (28, 33, 38)
LUMA = PixelFormat("grey", full_range=False)

Clips = Mapping[str, np.ndarray]
Method = Callable[[np.ndarray, range], np.ndarray]
"""From a damaged clip to these frames of the result."""


@dataclass(frozen=True)
class Case:
    name: str
    pairs: Mapping[str, tuple[np.ndarray, np.ndarray]]
    """Each clip damaged, and true."""
    baselines: Mapping[str, Method]
    settings: EnhanceSettings
    scored: range | None = SCORED

    def score(self, method: Method) -> np.ndarray:
        """PSNR and flicker for each clip."""
        rows = []
        for damaged, truth in self.pairs.values():
            frames = self.scored or range(len(damaged))
            result = method(damaged, frames)
            rows.append((psnr(result, truth[frames]), flicker(result, truth[frames])))
        return np.array(rows)


def flicker(frames: np.ndarray, truth: np.ndarray) -> float:
    """In codes: the RMS change of the error from frame to frame, along the true clip's motion."""
    errors = torch.from_numpy(frames.astype(np.float32) - truth)[:, None]
    guides = steadied(torch.from_numpy(truth.astype(np.float32) / 255))[:, None, None]
    changes = [
        (sample(errors[at + 1], DisFlow()(guides[at], guides[at + 1])[0]) - errors[at]).square().mean()
        for at in range(0, len(truth) - 1, 1 + len(truth) // 8)
    ]
    return float(torch.stack(changes).mean().sqrt())


def enhanced(stages: Sequence[Stage], frames: np.ndarray, wanted: range) -> np.ndarray:
    """The pictures carry no field order, so the stages must find it."""
    shot = ShotFacts(len(frames))
    pictures = ((frames[at],) for at in shot.around(wanted, total_reach(stages)))
    results = restore_pictures(stages, pictures, LUMA, shot, wanted)
    return np.stack([result.over((frames[result.index],))[0] for result in results])


def in_units(change: Callable[[np.ndarray], np.ndarray], codes: np.ndarray) -> np.ndarray:
    return damage.to_codes(change(damage.from_codes(codes)))


def tuned(baseline: Filter, pairs: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> Method:
    graph = baseline.tuned(list(pairs.values()), SCORED.start)
    if baseline.temporal:
        return lambda frames, wanted: filtered(frames[: wanted.stop], graph)[wanted]
    return lambda frames, wanted: filtered(frames[wanted], graph)


def resampled(scale: int, kernel: str, before: str = "null") -> Method:
    return lambda frames, wanted: rescaled(frames, scale, kernel, before)[wanted]


def denoise_cases(clips: Clips) -> Iterator[Case]:
    rng = np.random.default_rng(1)
    pairs = {
        name: (np.clip(clip + rng.normal(0.5, 20, clip.shape), 0, 255).astype(np.uint8), clip)
        for name, clip in clips.items()
    }
    baselines = {name: tuned(baseline, pairs) for name, baseline in DENOISERS.items()}
    yield Case("denoise, σ 20", pairs, baselines, EnhanceSettings(denoise=True))


def deblur_cases(clips: Clips) -> Iterator[Case]:
    rng = np.random.default_rng(2)
    blurs: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "shake of up to 11 pixels": lambda frames: damage.shake(frames, rng, 11),
        "mean of 3 frames": lambda frames: damage.blend_frames(np.r_[frames[:1], frames, frames[-1:]], 1),
        "steady smear of 7 pixels": lambda frames: damage.shake(frames, rng, 7, steady=True),
        "360° shutter": lambda frames: damage.open_shutter(frames, 1),
    }
    for kind, blur in blurs.items():
        pairs = {name: (in_units(blur, clip[: SCORED.stop + 4]), clip) for name, clip in clips.items()}
        baselines = {"input": lambda frames, wanted: frames[wanted], "unsharp": tuned(UNSHARP, pairs)}
        yield Case(f"deblur, {kind}", pairs, baselines, EnhanceSettings(deblur=True))


def upscale4_cases(clips: Clips) -> Iterator[Case]:
    pairs = {name: (rescaled(clip, 0.25, "bicubic"), clip) for name, clip in clips.items()}
    yield Case("×4", pairs, {"bicubic": resampled(4, "bicubic")}, EnhanceSettings(upscale=4), None)


def upscale2_cases(clips: Clips) -> Iterator[Case]:
    baselines = {name: resampled(2, "lanczos", f"{name}=0:tff") for name in ("yadif", "bwdif")}
    for kind, period in (("OldVSR's fields", 1), ("a camera's fields", 2)):
        pairs = {}
        for (name, clip), crf in product(clips.items(), CRFS):
            woven = damage.interlace(rescaled(clip, 0.5, "bicubic"), period)
            compressed = in_units(partial(damage.compress, crf=crf, as_fields=period == 2), woven)
            pairs[f"{name} at CRF {crf}"] = compressed, clip[::period]
        yield Case(f"×2 from H.264, {kind}", pairs, baselines, EnhanceSettings(upscale=2), None)


def deinterlace_cases(clips: Clips) -> Iterator[Case]:
    pairs = {name: (damage.interlace(clip, 2), clip[::2]) for name, clip in clips.items()}
    baselines = {name: resampled(1, "neighbor", f"{name}=0:tff") for name in ("yadif", "bwdif")}
    yield Case("deinterlace", pairs, baselines, EnhanceSettings(deinterlace=True))


def compare(cases: Sequence[Case]) -> None:
    print("| task | baselines, dB | ours, dB | gain | flicker: best baseline | ours | gain by clip |")
    print("| --- " * 7 + "|")
    for case in cases:
        scores = {name: case.score(method) for name, method in case.baselines.items()}
        best = max(scores.values(), key=lambda score: score[:, 0].mean())
        ours = case.score(partial(enhanced, stages_for(case.settings)))
        baselines = ", ".join(f"{name} {score[:, 0].mean():.2f}" for name, score in scores.items())
        gains = ours[:, 0] - best[:, 0]
        by_clip = ", ".join(f"{name} {gain:+.2f}" for name, gain in zip(case.pairs, gains, strict=True))
        figures = f"{ours[:, 0].mean():.2f} | {gains.mean():+.2f} | {best[:, 1].mean():.2f} | {ours[:, 1].mean():.2f}"
        print(f"| {case.name} | {baselines} | {figures} | {by_clip} |", flush=True)


def ablate(cases: Sequence[Case]) -> None:
    """On two frames of each clip. The networks were trained with every part on."""
    variants = {
        "neither": (False, False),
        "iterative": (True, False),
        "re-weighted": (False, True),
        "both": (True, True),
    }
    print(f"\n| task, dB | result of | {' | '.join(variants)} |\n" + "| --- " * 6 + "|")
    wanted = SCORED[:2]
    for stage, prefix in ((Denoise, "denoise"), (Deblur, "deblur"), (UpscaleByFour, "×4")):
        case = next(case for case in cases if case.name.startswith(prefix))
        for label, network in (("classical estimate", False), ("network", True)):
            cells = []
            for parts in variants.values():
                stages = [stage(parts=Parts(*parts, network))]
                scores = [psnr(enhanced(stages, bad, wanted), true[wanted]) for bad, true in case.pairs.values()]
                cells.append(f"{np.mean(scores):.2f}")
            print(f"| {case.name} | {label} | {' | '.join(cells)} |", flush=True)


def clean_clips() -> Clips:
    folder = os.environ.get("REELWRIGHT_CLEAN_CLIPS")
    if folder:
        return {path.stem: read_luma(path, FRAMES) for path in sorted(Path(folder).glob("[!.]*"))}
    return {f"scene {seed}": damage.to_codes(render_scene(seed, FRAMES, 240, 320, pace=0.3)) for seed in range(3)}


def run(options: Namespace) -> None:
    torch.set_num_threads(1)
    cv2.setNumThreads(1)
    clips = clean_clips()
    makers = denoise_cases, deblur_cases, upscale4_cases, upscale2_cases, deinterlace_cases
    cases = [case for make in makers for case in make(clips)]
    compare(cases)
    ablate(cases)
