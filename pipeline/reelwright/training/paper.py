"""Training of the paper's LFISTA on its equation 14, which needs no clean truth."""

from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from reelwright.motion.flow import steadied
from reelwright.motion.patch_flow import PatchFlow
from reelwright.restoration.paper.neighbours import at_flow_size, neighbours
from reelwright.restoration.paper.patches import cut_patches
from reelwright.restoration.paper.solver import PatchSolver, mismatch
from reelwright.synthetic.damage import damage_shot
from reelwright.weights import save_weights

STEPS = 300
# Six pictures hold pairs at every distance up to W = 5.
CLIP_SHAPE = (6, 128, 160)
BATCH = 24
PATCHES_PER_CLIP = 24
MOST_CLIPS = 150
# Adam moves each of the basis's million entries, of size 1/32, by about its rate at every step.
BASIS_RATE = 1e-5
# The loss always falls with λ, and at 0 the method is a plain mean of the neighbours. Summed over the whole run,
# this is how far log λ can move.
SPARSITY_TRAVEL = 0.5


def patch_pairs(clip: np.ndarray, rng: np.random.Generator) -> Tensor:
    """(2, patches, n): patches of the clip's first picture and of later ones aligned to it, all with damage added."""
    flicker, dirt, grain = rng.uniform(0, (1.5, 3, 1.5)).tolist()
    frames = damage_shot(clip, int(rng.integers(2**31)), flicker, dirt, grain).frames
    pictures = torch.from_numpy(frames)[:, None]
    later = cut_patches(neighbours(PatchFlow(), pictures, steadied(at_flow_size(pictures)), "pixels")[:, 0])
    patches = torch.stack([cut_patches(pictures[0]).expand_as(later), later]).flatten(1, 2)
    return patches[:, rng.permutation(patches.shape[1])[:PATCHES_PER_CLIP]]


def unsupervised_loss(solver: PatchSolver, patches: Tensor) -> Tensor:
    """Equation 14."""
    own, other = patches
    return mismatch(solver(own, other), own, other).square().sum(-1).mean()


def train(
    clips: Iterator[np.ndarray], output: Path, steps: int = STEPS, report: Callable[[int, float], None] | None = None
) -> None:
    """Fit Ψᴸ and λ to pairs from grey `clips` of `CLIP_SHAPE`, and write the weights."""
    rng = np.random.default_rng(0)
    patches = torch.cat([patch_pairs(clip, rng) for clip in islice(clips, min(steps, MOST_CLIPS))], dim=1)
    solver = PatchSolver.unrolled()
    groups: list[dict[str, Any]] = [
        {"params": [solver.basis_change], "lr": BASIS_RATE},
        {"params": [solver.log_sparsity]},
    ]
    optimiser = torch.optim.Adam(groups, lr=2 * SPARSITY_TRAVEL / steps)
    rates = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for step in range(steps):
        loss = unsupervised_loss(solver, patches[:, rng.integers(patches.shape[1], size=BATCH)])
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        rates.step()
        if report:
            report(step + 1, loss.item())
    save_weights(solver.half(), output)
