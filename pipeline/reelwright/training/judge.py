"""Training of the dirt judge. A wrong repair costs more than a missed speck."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from reelwright.restoration.dirt.evidence import CELL, MARGIN, TILE
from reelwright.restoration.dirt.judge import Judge, context_of_tiles, cut_tiles, tile_odds
from reelwright.training.judge_examples import Example, examples_of
from reelwright.weights import save_weights

STEPS = 20_000
BATCH = 8
# Examples in memory, and the steps between two new clips: each example is seen about five times.
POOL, STEPS_PER_CLIP = 4000, 4
# Tiles in a batch that are judged closely: the dirty ones and those that the survey most suspects.
TILES = 256
# What a wrong repair costs against dirt of the same contrast that is left.
HARM = 2.0
# In units. Dirt fainter than the first is none; an error of the second is plain to see.
FAINT, PLAIN = 0.02, 0.1


def train(
    clips: Iterator[np.ndarray], output: Path, steps: int = STEPS, report: Callable[[int, float], None] | None = None
) -> None:
    """Fit the judge to dirt that is laid over the clean grey `clips` of `CLIP_SHAPE`, and write its weights."""
    torch.manual_seed(0)
    rng = np.random.default_rng(0)
    judge = Judge()
    optimiser = torch.optim.AdamW(judge.parameters(), betas=(0.9, 0.98), weight_decay=0.02, fused=True)
    rates = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, 3e-3, total_steps=steps + 40, pct_start=0.05, anneal_strategy="linear", cycle_momentum=False
    )
    pool: list[Example] = []
    for step in range(steps):
        while len(pool) < min(steps, POOL // 10):
            pool += examples_of(next(clips), rng)
        if step % STEPS_PER_CLIP == 0:
            pool = [*pool[-POOL:], *examples_of(next(clips), rng)]
        batch = [pool[index] for index in rng.integers(len(pool), size=BATCH)]
        loss = _loss(judge, batch)
        optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(judge.parameters(), 1.0)
        optimiser.step()
        rates.step()
        if report:
            report(step + 1, loss.item())
        if (step + 1) % 1000 == 0 or step + 1 == steps:
            save_weights(judge, output)


def _loss(judge: Judge, batch: list[Example]) -> Tensor:
    overview = torch.stack([example.overview for example in batch])
    pixels = torch.stack([example.pixels for example in batch])
    cell_error = torch.stack([example.cell_error for example in batch])
    # bfloat16 trains twice as fast where the processor has it, and many times slower where it has not.
    with torch.autocast("cpu", torch.bfloat16, enabled=torch.cpu._is_avx512_bf16_supported()):
        context = judge.survey(overview.float()).float()
        suspicion = tile_odds(context.detach()) + 4 * (functional.max_pool2d(cell_error, TILE // CELL)[:, 0] > FAINT)
        tiles = (suspicion + torch.randn_like(suspicion)).flatten().topk(TILES).indices
        close = cut_tiles(pixels.permute(0, 3, 1, 2), tiles, TILE, MARGIN).float().contiguous()
        odds, shares = judge.decide(close[:, :5], context_of_tiles(context, tiles))
    survey = _verdict_loss(context[:, :1], cell_error, torch.full_like(cell_error, 0.7), cell_error > 0)
    core = close[:, :, MARGIN:-MARGIN, MARGIN:-MARGIN]
    truth, error, near_dirt = core[:, 6], core[:, 7], core[:, 8] > 0
    miss = ((shares * core[:, 1:6]).sum(1) - truth).abs()
    harm = HARM * (0.15 + (miss.detach() / PLAIN).clamp(max=2))
    verdict = _verdict_loss(odds, error, harm, near_dirt)
    return (4 * survey + verdict + 4 * (miss * near_dirt).sum()) / (TILES * TILE * TILE)


def _verdict_loss(odds: Tensor, error: Tensor, harm: Tensor, near_dirt: Tensor) -> Tensor:
    """Cross entropy, weighted by what each mistake would cost. A repair may reach a little past the rim."""
    dirt = error > FAINT
    weight = torch.where(dirt, (error / PLAIN).clamp(max=2), torch.where(near_dirt, 0.1 * harm, harm))
    return functional.binary_cross_entropy_with_logits(odds, dirt.float(), weight, reduction="sum")
