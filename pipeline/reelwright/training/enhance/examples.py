"""Turns a clean clip into an example: the clues that a stage would find in it damaged, and the right correction."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from reelwright.enhance.alignment import Aligner
from reelwright.enhance.drafts import CONTRAST, Draft, gather
from reelwright.enhance.fields import (
    ORDERS,
    align_fields,
    combing,
    detect_order,
    field_draft,
    field_guides,
    outward_steps,
    split_fields,
    weave,
)
from reelwright.enhance.filters import enlarge
from reelwright.enhance.networks import Enhancement, FusionNet, load_network
from reelwright.enhance.stages import Deblur, Denoise, FusionStage, UpscaleByFour, corrected
from reelwright.enhance.television import window_clues
from reelwright.synthetic.textures import log_uniform
from reelwright.training.enhance import damage
from reelwright.training.enhance.clips import Clips
from reelwright.training.enhance.recipe import Recipe
from reelwright.weights import shipped

# The share of examples that lie at a shot's start or end, where neighbours are missing.
SHOT_END_SHARE = 0.15
# The first picture of a stream is coded better than the rest, so examples start after this many.
ENCODER_RUN_IN = 2
# A television clip is this much longer than the runs that are cut from it.
SPARE_FRAMES = 6
# Of interlaced examples, those that were low-passed down the picture first.
SOFTENED_SHARE = 0.12


@dataclass(frozen=True)
class Example:
    clues: Tensor
    """(C, H, W), or (T, C, H, W) for the recurrent network. Half precision, as thousands are held."""
    correction: Tensor
    """Likewise with one channel, at the output's size and in the draft's unit."""
    unit: float


def make_example(enhancement: Enhancement, recipe: Recipe, clips: Clips, rng: Generator) -> Example:
    makers = {
        "denoise": _noisy,
        "deblur": _blurred,
        "deinterlace": _interlaced,
        "upscale2": _television,
        "upscale4": _small,
    }
    draft, truth = makers[enhancement](recipe, clips, rng)
    correction = (torch.from_numpy(truth) - draft.estimate) / draft.unit
    return Example(draft.clues.half(), correction.unsqueeze(-3).half(), float(draft.unit))


def _noisy(recipe: Recipe, clips: Clips, rng: Generator) -> tuple[Draft, np.ndarray]:
    truth = clips(rng, 2 * recipe.reach + 1, recipe.clip_side, 1)
    return _fused(Denoise, damage.add_noise(truth, rng), rng), truth[recipe.reach]


def _blurred(recipe: Recipe, clips: Clips, rng: Generator) -> tuple[Draft, np.ndarray]:
    kind = rng.choice(["shake", "steady", "shutter", "sharp"], p=[0.28, 0.2, 0.42, 0.1])
    truth = clips(rng, 2 * recipe.reach + 1, recipe.clip_side, 1.5 if kind == "shutter" else 1)
    if kind in ("shake", "steady"):
        blurred = damage.shake(truth, rng, rng.uniform(3, 13 if kind == "shake" else 10), kind == "steady")
    elif kind == "shutter":
        blurred = damage.open_shutter(truth, rng.uniform(0.6, 1.6))
    else:
        blurred = truth
    noise = rng.standard_normal(blurred.shape, np.float32) * _slight_noise(rng)
    centre = truth[recipe.reach] + noise[recipe.reach]  # Grain is kept, not amplified.
    return _fused(Deblur, damage.quantise(blurred + noise), rng), centre


def _small(recipe: Recipe, clips: Clips, rng: Generator) -> tuple[Draft, np.ndarray]:
    truth = clips(rng, 2 * recipe.reach + 1, 4 * recipe.clip_side, 0.9)
    small = damage.reduce(truth, 4)
    small += rng.standard_normal(small.shape, np.float32) * _slight_noise(rng)
    return _fused(UpscaleByFour, damage.quantise(small), rng), truth[recipe.reach]


def _slight_noise(rng: Generator) -> float:
    return log_uniform(rng, 0.001, 0.015) if rng.random() < 0.35 else 0.0


def _fused(stage: type[FusionStage], frames: np.ndarray, rng: Generator) -> Draft:
    reach = len(frames) // 2
    first, last = (int(rng.integers(reach)) if rng.random() < SHOT_END_SHARE / 2 else reach for _ in range(2))
    planes = {offset: torch.from_numpy(frames[reach + offset]) for offset in range(-first, last + 1)}
    return stage.draft(gather(planes, Aligner.of(planes, stage.reduction), 0, reach))


def _interlaced(recipe: Recipe, clips: Clips, rng: Generator) -> tuple[Draft, np.ndarray]:
    period, compressed = int(rng.choice([1, 2, 2])), rng.random() < 0.5
    count = 3 + ENCODER_RUN_IN * compressed
    truth = clips(rng, period * count + 2 - period, recipe.clip_side, rng.choice([0.3, 0.6, 1, 3]))
    if rng.random() < SOFTENED_SHARE:
        truth = damage.soften_lines(truth)
    truth = truth + rng.standard_normal(truth.shape, np.float32) * _slight_noise(rng)
    woven = damage.interlace(truth, period)
    woven = (
        damage.compress(woven, int(rng.integers(24, 39)), rng.random() < 0.5) if compressed else damage.quantise(woven)
    )
    offsets = [offset for offset in (-1, 0, 1) if not offset or rng.random() > SHOT_END_SHARE / 2]
    fields = split_fields({offset: torch.from_numpy(woven[count - 2 + offset]) for offset in offsets})
    return _field_draft(fields), truth[period * (count - 2), 1::2]


def _field_draft(fields: dict[int, Tensor]) -> Draft:
    guides = field_guides(fields)
    return field_draft(fields, align_fields(guides, outward_steps(guides[None])[0]))


def _television(recipe: Recipe, clips: Clips, rng: Generator) -> tuple[Draft, np.ndarray]:
    """OldVSR's three kinds and compression alone. Interlaced clips come through our deinterlacer, as they do in use."""
    kind = rng.choice(["plain", "compressed", "yadif", "interlaced"], p=[0.08, 0.07, 0.1, 0.75])
    count = recipe.frames + SPARE_FRAMES
    period = int(rng.choice([1, 2])) if kind in ("yadif", "interlaced") else 1
    truth = clips(rng, period * count + 2 - period, 2 * recipe.clip_side, 1.2)
    small = damage.reduce(truth, 2)
    crf, as_fields = int(rng.integers(28, 39) if rng.random() < 0.85 else rng.integers(10, 28)), rng.random() < 0.5
    if kind == "plain":
        small = damage.quantise(small[:count])
    elif kind == "compressed":
        small = damage.compress(small[:count], crf)
    else:
        small = damage.soften_lines(small) if rng.random() < SOFTENED_SHARE else small
        small = damage.compress(damage.interlace(small, period), crf, as_fields, yadif=kind == "yadif")
    lumas = dict(enumerate(torch.from_numpy(small)))
    deinterlaced = kind == "interlaced" and _shows_fields(lumas)
    if deinterlaced:
        lumas = {index: _deinterlaced(lumas, index) for index in lumas}
    aligner = Aligner.of(lumas, 2)
    clues = torch.stack([window_clues(lumas, aligner, index, deinterlaced) for index in lumas])
    estimate = torch.stack([enlarge(luma, 2) for luma in lumas.values()])
    return Draft(estimate, clues, CONTRAST), truth[: period * count : period]


def _shows_fields(lumas: dict[int, Tensor]) -> bool:
    """Compression can leave so little of them that the deinterlacer passes the pictures on."""
    pairs = torch.stack([combing(*pair) for pair in pairwise(lumas.values())])
    return int(detect_order(pairs, ORDERS["progressive"])) == ORDERS["top_first"]


def _deinterlaced(lumas: dict[int, Tensor], index: int) -> Tensor:
    network = load_network("deinterlace", shipped("deinterlace"), "cpu")
    assert isinstance(network, FusionNet)
    fields = split_fields({offset: lumas[index + offset] for offset in (-1, 0, 1) if index + offset in lumas})
    return weave(fields[0][0::2], corrected(_field_draft(fields), network))
