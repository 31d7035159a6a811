"""The training loop, in one process or in each worker of a `torch.distributed` group."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor, distributed, nn

from reelwright.enhance.networks import Enhancement, Network, build_network, describe, load_network
from reelwright.errors import ReelwrightError, UsageError
from reelwright.training.enhance.checkpoint import Checkpoint
from reelwright.training.enhance.clips import Clips, generated_clip
from reelwright.training.enhance.examples import Example, make_example
from reelwright.training.enhance.footage import split_footage
from reelwright.training.enhance.optimiser import Optimiser
from reelwright.training.enhance.photographs import PhotographClips
from reelwright.training.enhance.recipe import Recipe, load_recipe
from reelwright.weights import save_weights

# Charbonnier's ε², in the draft's unit. Errors below its root count as squares, so easy patches do not rule.
EPSILON = 1e-3
# In dB of validation gain. A sound run stays within a few of 0 even at its highest rate.
DIVERGED = -20.0
TRAINING, VALIDATION, PATCHES = range(3)


@dataclass(frozen=True)
class Progress:
    done: int
    steps: int
    gain: float | None = None
    """After a validation: dB of PSNR above the classical estimate, on clips that are not trained on."""


def train(
    model: str,
    footage: Sequence[Path],
    output: Path,
    *,
    config: Path | None = None,
    steps: int | None = None,
    on_progress: Callable[[Progress], None] | None = None,
    device: torch.device | None = None,
) -> float:
    """Train one of `MODELS`, write its weights and return the last validation's gain.

    An interrupted run resumes from `OUTPUT.checkpoint`, and ends with the weights that it would have had.
    """
    enhancement, recipe = load_recipe(model, config, steps)
    if output.is_dir():
        raise UsageError(f"{output}: this is a folder; name a file for the weights")
    device = device or torch.device("cuda" if torch.cuda.is_available() else "cpu")
    rank = distributed.get_rank() if distributed.is_initialized() else 0
    training_clips, validation_clips = _sources(footage, recipe)
    network = _first_network(enhancement, recipe).to(device)
    optimiser = Optimiser(network, recipe)
    inputs = [Path(path).name for path in (*footage, recipe.photographs, recipe.start_from) if path]
    run = repr((enhancement, recipe.model_dump_json(), inputs))
    checkpoint = Checkpoint(output.with_name(output.name + ".checkpoint"), run)
    start = checkpoint.resume(network, optimiser)
    held_out = _examples(enhancement, recipe, validation_clips, recipe.validation_clips, VALIDATION)
    if rank == 0:
        checkpoint.save(start, network, optimiser)  # An output that cannot be written fails now, not hours on.
    shared = _in_step(network) if distributed.is_initialized() else network
    report = on_progress or (lambda progress: None)
    report(Progress(start, recipe.steps))
    pool: list[Example] = []
    gain = 0.0
    for done in range(start, recipe.steps):
        if not pool or done % recipe.renew_every == 0:
            pool.clear()
            pool = _examples(
                enhancement, recipe, training_clips, recipe.clips, TRAINING, rank, done // recipe.renew_every
            )
        clues, correction = _batch(pool, recipe, np.random.default_rng([recipe.seed, PATCHES, rank, done]))
        with torch.autocast(device.type, torch.bfloat16, enabled=_fast_bfloat16(device)):
            predicted = shared(clues.to(device).float())
        _charbonnier(predicted.float() - correction.to(device)).backward()
        optimiser.step(done)
        validating = (done + 1) % recipe.validate_every == 0 or done + 1 == recipe.steps
        if validating:
            gain = _validate(network, held_out, device)
            if np.isnan(gain) or gain < DIVERGED:
                raise ReelwrightError(
                    f"{output}: training diverged by step {done + 1}; lower {enhancement}.learning_rate"
                )
            if rank == 0 and done + 1 < recipe.steps:
                checkpoint.save(done + 1, network, optimiser)
        report(Progress(done + 1, recipe.steps, gain if validating else None))
    if rank == 0:
        save_weights(network, output, describe(network) | {"recipe": recipe.model_dump_json(), "gain": f"{gain:.2f}"})
        checkpoint.path.unlink()
    return gain


def _first_network(enhancement: Enhancement, recipe: Recipe) -> Network:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(recipe.seed)
        network = build_network(enhancement, recipe.shape)
    if recipe.start_from:
        earlier = load_network(enhancement, recipe.start_from, "cpu")
        if earlier.shape != recipe.shape:
            raise UsageError(f"{recipe.start_from}: these weights have another shape; give the config {earlier.shape}")
        network.load_state_dict(earlier.state_dict())
    return network


def _in_step(network: Network) -> nn.Module:
    """Averages the gradients over the workers. With a reach of 1 no alignment is refined, and that layer has none."""
    return nn.parallel.DistributedDataParallel(network, find_unused_parameters=network.shape.reach == 1)


def _sources(footage: Sequence[Path], recipe: Recipe) -> tuple[Clips, Clips]:
    """For training and for validation."""
    if footage:
        return split_footage(footage)
    clips = PhotographClips.read(recipe.photographs) if recipe.photographs else generated_clip
    return clips, clips


@torch.no_grad()
def _examples(enhancement: Enhancement, recipe: Recipe, clips: Clips, count: int, *stream: int) -> list[Example]:
    clips = copy(clips)  # What footage has read for earlier examples must not matter to a resumed run.
    seeds = ([recipe.seed, *stream, number] for number in range(count))
    return [make_example(enhancement, recipe, clips, np.random.default_rng(seed)) for seed in seeds]


def _batch(pool: list[Example], recipe: Recipe, rng: Generator) -> tuple[Tensor, Tensor]:
    clues, corrections = [], []
    for choice in rng.integers(len(pool), size=recipe.batch):
        example, side = pool[choice], recipe.patch
        scale = example.correction.shape[-1] // example.clues.shape[-1]
        # In fours, so that the fields and the encoder's blocks keep their places.
        top, left = (4 * int(rng.integers((length - side) // 4 + 1)) for length in example.clues.shape[-2:])
        pair = (
            example.clues[..., top : top + side, left : left + side],
            example.correction[..., top * scale : (top + side) * scale, left * scale : (left + side) * scale],
        )
        if example.clues.ndim == 4:
            first = int(rng.integers(len(example.clues) - recipe.frames + 1))
            pair = pair[0][first : first + recipe.frames], pair[1][first : first + recipe.frames]
        clues.append(pair[0])
        corrections.append(pair[1])
    return torch.stack(clues), torch.stack(corrections)


def _charbonnier(error: Tensor) -> Tensor:
    """Over each patch as a whole, as OldVSR writes it."""
    return (error.square().flatten(1).mean(1) + EPSILON).sqrt().mean()


@torch.no_grad()
def _validate(network: Network, examples: list[Example], device: torch.device) -> float:
    gains = []
    for example in examples:
        correction = example.correction[None].to(device).float()
        error = network(example.clues[None].to(device).float()) - correction
        gains.append(10 * torch.log10((correction.square().mean() + EPSILON) / (error.square().mean() + EPSILON)))
    return float(torch.stack(gains).mean())


def _fast_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and bool(torch.cpu.get_capabilities().get("avx512_bf16"))
