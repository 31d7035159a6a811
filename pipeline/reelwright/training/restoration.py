"""The models of the master's stages and of the measures: one way in to the training of each."""

from collections.abc import Callable, Iterator, Sequence
from itertools import count
from pathlib import Path

import numpy as np

from reelwright.synthetic.scenes import render_scene
from reelwright.training import census, judge, lfista, niqe, paper
from reelwright.training.enhance.footage import split_footage

MODELS = {"lfista": lfista, "judge": judge, "census": census, "paper": paper, "niqe": niqe}


def train(
    model: str,
    footage: Sequence[Path],
    output: Path,
    steps: int | None,
    report: Callable[[int, int], None],
    start: Path | None = None,
) -> None:
    """Train on the footage, or on generated scenes if there is none. `report` gets the steps done and in all.

    Only the judge can `start` from earlier weights.
    """
    trainer = MODELS[model]
    total = steps or trainer.STEPS
    if trainer is census:
        census.train(footage, output, total, report)
        return
    clips = grey_clips(footage, trainer.CLIP_SHAPE, arenas=trainer is judge)
    trainer.train(clips, output, total, lambda done, _: report(done, total), *([start] if start else []))


def grey_clips(footage: Sequence[Path], shape: tuple[int, int, int], arenas: bool) -> Iterator[np.ndarray]:
    frames, height, width = shape
    if not footage:
        return (render_scene(seed, frames, height, width, arena=arenas and seed % 2 == 1) for seed in count())
    cut, rng = split_footage(footage)[0], np.random.default_rng(0)
    return (cut(rng, frames, max(height, width), 1.0)[:, :height, :width].clip(0, 1) for _ in count())
