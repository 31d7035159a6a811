"""Training of the census, on the marks that the product's own search finds in clips whose truth is known."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from reelwright.motion.stage import Motion, MotionSettings
from reelwright.motion.warp import dilate, sample, size_of
from reelwright.restoration.dirt.census import CLUES, FACTS, Census, Facts, clustering_of, extent_of
from reelwright.restoration.dirt.proposals import Proposals
from reelwright.restoration.dirt.settings import DirtSettings
from reelwright.restoration.dirt.stage import CENSUS_REACH, PLACES, PROPOSALS, Search
from reelwright.stages.batch import Batch
from reelwright.stages.runner import run_stages
from reelwright.stages.stage import ShotFacts
from reelwright.training.census_clips import FAMILIES, Clip, Clips
from reelwright.weights import save_weights

STEPS = 6000
# Of each of the `FAMILIES`.
CLIPS_PER_STEP = 0.36, 0.15, 0.25
BATCH = 8
LEARNING_RATE, WEIGHT_DECAY = 4e-3, 0.1
# In the clues' deviations. Noise on them keeps the census from learning the training scenes by heart.
JITTER = 0.12
# A fill mends the picture if it leaves less than this share of the squared error.
MENDED = 0.7
# In pixels.
SPECK_AREA = 40
# In squared 8-bit levels: the change of a mark that counts once. A larger one counts by its root, within these bounds.
USUAL_CHANGE, LEAST_WEIGHT, MOST_WEIGHT = 12 * 25**2, 0.25, 5


@dataclass(frozen=True)
class Example:
    """One clip's marks (T, M, ...)."""

    clues: Tensor
    facts: Tensor
    clustering: Tensor
    extent: Tensor
    mends: Tensor
    weight: Tensor


def train(material: Sequence[Path], output: Path, steps: int, report: Callable[[int, int], None]) -> None:
    """`report` gets the clips and steps done, and in all."""
    shares = zip(FAMILIES, CLIPS_PER_STEP, strict=True)
    numbers = [family.first + place for family, share in shares for place in range(max(round(steps * share), 1))]
    clips, count, examples = Clips(material), len(numbers), []
    for number in numbers:
        examples.append(example_of(clips[number], number))
        report(len(examples), count + steps)
    save_weights(fitted(examples, steps, lambda done: report(count + done, count + steps)), output)


def example_of(clip: Clip, seed: int) -> Example:
    count, size = len(clip.truth), clip.truth.shape[1:]
    reduction = np.random.default_rng(seed).choice([2, 3, 4], p=[0.4, 0.35, 0.25])
    stages = [Motion(MotionSettings(pixels=int(size[0] * size[1] / reduction**2))), Search(DirtSettings())]
    batches = list(run_stages(stages, clip.pictures, clip.format, ShotFacts(count), range(count)))
    clues, facts, places = (torch.cat([batch.found[name] for batch in batches]) for name in (CLUES, FACTS, PLACES))
    errors = torch.cat([_errors(batch, clip) for batch in batches])
    used, near = slice(max(int(facts[..., 0].count_nonzero(1).max()), 1)), _near(count)
    (before, after, change), facts = errors[:, used].unbind(2), facts[:, used].clone()
    clustering = clustering_of(Facts.of(facts), (near @ places.flatten(1)).view_as(places))
    weight = (change / USUAL_CHANGE).sqrt().clamp(LEAST_WEIGHT, MOST_WEIGHT) * (facts[..., 0] > 0)
    return Example(
        clues[:, used].half(),
        facts,
        clustering,
        extent_of(size, near.sum(1)),
        (after < MENDED * before) | true_specks(Facts.of(facts), clip),
        weight,
    )


def true_specks(facts: Facts, clip: Clip) -> Tensor:
    """(T, M): small marks with dirt at their centre. Filling those does no harm, even in heavy grain."""
    dirt = torch.from_numpy(np.stack([planes[0] for planes in clip.pictures]) - clip.truth.astype(np.float32)) / 255
    near = dilate(torch.stack([dirt, -dirt], 1), 1)
    bright, dark = sample(near, facts.centres.mT[:, :, None])[:, :, 0].unbind(1)
    return (facts.area < SPECK_AREA) & (
        bright.where(facts.contrast > 0, dark) > facts.contrast.abs().mul(0.7).clamp(min=0.02)
    )


def _errors(batch: Batch, clip: Clip) -> Tensor:
    """(T, M, 3): each mark's squared error before its fill and after, and the squared change."""
    proposals: Proposals = batch.sparse[PROPOSALS]
    (mask, filled), own = proposals.fills[0], slice(batch.indices.start, batch.indices.stop)
    pictures = torch.stack([batch.planes[0], torch.from_numpy(clip.truth[own])], 1)
    soiled, truth = proposals.tiles.cut(pictures, size_of(mask)).float().unbind(1)
    errors = (torch.stack([soiled - truth, filled - truth, filled - soiled], 2).square() * mask[:, :, None]).sum((3, 4))
    totals = torch.zeros(len(batch), batch.found[FACTS].shape[1] + 1, 3)
    return totals.scatter_add(1, proposals.marks[..., None].expand_as(errors), errors)[:, :-1]


def _near(count: int) -> Tensor:
    """(T, T): 1 for the other pictures that each one's census takes in."""
    apart = (torch.arange(count)[:, None] - torch.arange(count)).abs()
    return ((apart > 0) & (apart <= CENSUS_REACH)).float()


def odds_of(census: Census, example: Example, jitter: float = 0) -> Tensor:
    clues, facts = example.clues.float(), Facts.of(example.facts.clone())
    marks, tallies = census.read(clues + jitter * torch.randn_like(clues) / census.scale, facts)
    others = (_near(len(clues)) @ tallies.flatten(1)).view_as(tallies)
    return census.decide(marks, facts, tallies, others, example.clustering, example.extent)


def fitted(examples: Sequence[Example], steps: int, report: Callable[[int], None]) -> Census:
    torch.manual_seed(0)
    census, rng = Census(), np.random.default_rng(0)
    clues = torch.cat([example.clues[example.weight > 0] for example in examples[:500]]).float()
    if len(clues) > 1:
        census.centre, census.scale = clues.mean(0), 1 / (clues.std(0) + 0.05)
    optimiser = torch.optim.AdamW(census.parameters(), weight_decay=WEIGHT_DECAY, fused=True)
    rates = torch.optim.lr_scheduler.OneCycleLR(optimiser, LEARNING_RATE, total_steps=steps + 20, pct_start=0.1)
    for step in range(steps):
        optimiser.zero_grad()
        for example in (examples[index] for index in rng.integers(len(examples), size=BATCH)):
            odds, truth = odds_of(census, example, JITTER), example.mends.float()
            loss = functional.binary_cross_entropy_with_logits(odds, truth, example.weight, reduction="sum")
            (loss / (100 * BATCH)).backward()
        torch.nn.utils.clip_grad_norm_(census.parameters(), 1.0)
        optimiser.step()
        rates.step()
        report(step + 1)
    return census
