"""Training of the dirt judge. A wrong repair costs more than a missed speck."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from reelwright.motion.warp import size_of
from reelwright.restoration.dirt.judge import Judge
from reelwright.restoration.dirt.tiles import CELL, MARGIN, TILE, Tiles, tile_maxima
from reelwright.training.judge_examples import CLIP_SHAPE, PLAIN, Example, examples_of, takes_of
from reelwright.training.muon import Muon
from reelwright.weights import load_weights, save_weights

__all__ = ["CLIP_SHAPE", "STEPS", "train"]

STEPS = 42_000
BATCH = 8
LEARNING_RATE = 3e-3
# A shorter run from earlier weights learns more gently, as it has no time to win back what it loses.
FULL_RATE_STEPS = 20_000
# Examples in memory, and the steps between two new clips: each example is seen about seven times.
POOL, STEPS_PER_CLIP = 4000, 5
# Tiles of each example that are judged closely: the dirty ones and those that the survey most suspects.
TILES = 32
# What a wrong repair costs against dirt of the same contrast that is left.
HARM = 3.5


def train(
    clips: Iterator[np.ndarray],
    output: Path,
    steps: int = STEPS,
    report: Callable[[int, float], None] | None = None,
    start: Path | None = None,
) -> None:
    """Fit the judge to dirt that is laid over the clean grey `clips` of `CLIP_SHAPE`, and write its weights.

    From the weights `start` it learns on, soft marks too, and then goes halfway back: the mean of the two judges
    does less harm than the later one.
    """
    torch.manual_seed(0)
    rng = np.random.default_rng(0)
    judge = Judge()
    earlier = load_weights(Judge.from_metadata, start, torch.device("cpu")).state_dict() if start else {}
    if earlier:
        judge.load_state_dict(earlier)
    rate = LEARNING_RATE * (min(steps / FULL_RATE_STEPS, 1) if earlier else 1)
    optimisers = (
        Muon([parameter for parameter in judge.parameters() if parameter.ndim == 4], weight_decay=0.05),
        torch.optim.Adam([parameter for parameter in judge.parameters() if parameter.ndim < 4], fused=True),
    )
    pool: list[Example] = []
    fresh = (examples_of(take, rng, soft=bool(earlier)) for clip in clips for take in takes_of(clip, rng))
    for step in range(steps):
        while len(pool) < min(steps, POOL // 10):
            pool += next(fresh)
        if step % STEPS_PER_CLIP == 0:
            pool = [*pool[-POOL:], *next(fresh)]
        batch = [pool[index] for index in rng.integers(len(pool), size=BATCH)]
        loss = _loss(judge, batch)
        judge.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(judge.parameters(), 1.0)
        for optimiser in optimisers:
            optimiser.param_groups[0]["lr"] = rate * min((step + 1) / 100, 1, 1.3 * (1 - step / steps))
            optimiser.step()
        if report:
            report(step + 1, loss.item())
        if (step + 1) % 1000 == 0:
            save_weights(judge, output)
    for name, values in earlier.items():
        judge.state_dict()[name].lerp_(values, 0.5)
    save_weights(judge, output)


def _loss(judge: Judge, batch: list[Example]) -> Tensor:
    overview = torch.stack([example.overview for example in batch])
    pixels = torch.stack([example.pixels for example in batch])
    cell_worth = torch.stack([example.cell_worth for example in batch])
    context = judge.survey(overview.float().contiguous(memory_format=torch.channels_last))
    suspicion = tile_maxima(context[:, :1].detach(), TILE // CELL) + 4 * (tile_maxima(cell_worth, TILE // CELL) > 0)
    numbers = (suspicion + torch.randn_like(suspicion)).flatten(1).topk(TILES).indices
    tiles = Tiles(size_of(suspicion), numbers, torch.ones_like(numbers, dtype=torch.bool))
    close, around = (
        each.transpose(1, 2).flatten(0, 1)
        for each in (tiles.cut(pixels, (TILE, TILE), MARGIN).float(), tiles.under(context))
    )
    odds, shares = judge.decide(close[:, :5], around)
    survey = _verdict_loss(context[:, :1], cell_worth, torch.full_like(cell_worth, 0.7), cell_worth > 0)
    core = close[:, :, MARGIN:-MARGIN, MARGIN:-MARGIN]
    truth, worth, near_dirt = core[:, 6], core[:, 7], core[:, 8] > 0
    miss = ((shares * core[:, 1:6]).sum(1) - truth).abs()
    harm = HARM * (0.15 + (miss.detach() / PLAIN).clamp(max=2))
    verdict = _verdict_loss(odds, worth, harm, near_dirt)
    return (4 * survey + verdict + 4 * (miss * near_dirt).sum()) / (BATCH * TILES * TILE * TILE)


def _verdict_loss(odds: Tensor, worth: Tensor, harm: Tensor, near_dirt: Tensor) -> Tensor:
    """Cross entropy, weighted by what each mistake would cost. A repair may reach a little past the rim."""
    dirt = worth > 0
    weight = torch.where(dirt, worth, torch.where(near_dirt, 0.1 * harm, harm))
    return functional.binary_cross_entropy_with_logits(odds, dirt.float(), weight, reduction="sum")
