"""Fitting of NIQE's model of sound pictures."""

from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path

import cv2
import numpy as np
import torch

from reelwright.errors import UsageError
from reelwright.quality.measures.naturalness import FEATURES, Niqe, patch_features
from reelwright.weights import save_weights

STEPS = 250
CLIP_SHAPE = (1, 384, 576)
# Mittal et al. keep the patches that have this share of the sharpness of their picture's sharpest.
SHARP_SHARE = 0.75


def train(
    clips: Iterator[np.ndarray], output: Path, steps: int = STEPS, report: Callable[[int, float], None] | None = None
) -> None:
    """Fit the model to one picture each of `steps` sound, grey `clips`. It reports how many patches it has kept."""
    kept: list[np.ndarray] = []
    for step, clip in enumerate(islice(clips, steps)):
        # At half size a picture is as sharp as its pixels allow, whatever lens or renderer made it.
        halved = cv2.resize(clip[0], None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
        features, sharpness = patch_features(np.rint(halved * 255) / 255)
        kept.extend(features[sharpness > SHARP_SHARE * sharpness.max(initial=0)])
        if report:
            report(step + 1, len(kept))
    if len(kept) <= FEATURES:
        raise UsageError(f"NIQE needs over {FEATURES} patches with detail, and has {len(kept)}: give it more pictures")
    model = Niqe()
    model.mean, model.covariance = torch.from_numpy(np.mean(kept, 0)), torch.from_numpy(np.cov(kept, rowvar=False))
    save_weights(model, output)
