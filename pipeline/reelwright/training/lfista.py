"""Training of the fast LFISTA. It needs no clean truth: the loss is the solver's own objective."""

from collections.abc import Callable, Iterator
from dataclasses import astuple
from pathlib import Path

import numpy as np
import torch

from reelwright.motion.flow import flow_guide, link_pairs
from reelwright.motion.patch_flow import PatchFlow
from reelwright.motion.warp import resize, size_of
from reelwright.restoration.flicker.model import Pairs
from reelwright.restoration.flicker.pairs import align
from reelwright.restoration.flicker.solver import LAYERS, Lfista, Problem, fista
from reelwright.synthetic.damage import damage_shot
from reelwright.weights import save_weights

STEPS = 2000
CLIP_SHAPE = (4, 144, 192)
BATCH = 16
# FISTA has converged long before this many iterations.
CONVERGED = 300
# Excess cost below this is beneath one hundredth of an 8-bit level, and not worth the layers' effort.
NEGLIGIBLE = 1e-9


def damaged_pairs(clips: Iterator[np.ndarray], count: int, seed: int) -> Pairs:
    """`count` adjacent pairs of the grey clips, with flicker and dirt added, as the stage sees them."""
    rng = np.random.default_rng(seed)
    found: list[tuple[torch.Tensor, ...]] = []
    while len(found) * (CLIP_SHAPE[0] - 1) < count:
        flicker, dirt, grain = rng.uniform(0, (1.5, 3, 1.5)).tolist()
        frames = torch.from_numpy(damage_shot(next(clips), int(rng.integers(2**31)), flicker, dirt, grain).frames)
        guides = flow_guide(frames)
        link, small = link_pairs(PatchFlow(), guides[:-1], guides[1:])[0], resize(frames[:, None], size_of(guides))
        found.append(astuple(align(small[:-1], small[1:], link, yuv=False)[1]))
    return Pairs(*(torch.cat(parts)[:count] for parts in zip(*found, strict=True)))


def train(
    clips: Iterator[np.ndarray], output: Path, steps: int = STEPS, report: Callable[[int, float], None] | None = None
) -> None:
    """Fit the solver to pairs from grey `clips` of `CLIP_SHAPE`, and write its weights."""
    torch.manual_seed(0)
    pairs = damaged_pairs(clips, max(BATCH, min(steps, 640)), seed=0)

    def problem(rows: torch.Tensor) -> Problem:
        return Problem.of(Pairs(*(part[rows] for part in vars(pairs).values())))

    batches = [problem(rows) for rows in torch.randperm(len(pairs.level)).split(BATCH)]
    least = [batch.cost(fista(batch, CONVERGED)) for batch in batches]
    solver = Lfista()
    basis = [solver.rows, solver.columns]
    schedule = [parameter for parameter in solver.parameters() if all(parameter is not part for part in basis)]
    optimiser = torch.optim.Adam([{"params": schedule}, {"params": basis}])
    rates = torch.optim.lr_scheduler.OneCycleLR(optimiser, [0.03, 0.0005], total_steps=steps + 2)
    for step in range(steps):
        number = step % len(batches)
        excess = batches[number].cost(solver(batches[number])) - least[number]
        # A power below one gives a pair with faint flicker a say beside one with strong flicker.
        loss = (excess.clamp(min=0) / NEGLIGIBLE + 1).pow(0.6).mean()
        optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(solver.parameters(), 1.0)
        optimiser.step()
        rates.step()
        if report:
            report(step + 1, loss.item())
    save_weights(solver, output, {"layers": str(LAYERS)})
