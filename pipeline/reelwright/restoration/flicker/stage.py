"""The default flicker stage: the fast form of Fulari et al."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from reelwright.motion.warp import on_host, size_of
from reelwright.picture import Picture, from_units, select_samples, to_units
from reelwright.restoration.flicker.model import (
    EVEN_TERMS,
    TERMS,
    correct,
    cosine_fields,
    cosines,
    gram_root,
    term_tones,
    to_grid,
)
from reelwright.restoration.flicker.pairs import align, reduced_planes
from reelwright.restoration.flicker.solver import Lfista, Problem
from reelwright.restoration.flicker.trend import hypotheses, roughness
from reelwright.stage import ShotFacts, Stage, windows
from reelwright.weights import load_weights, shipped

# Terms that share a trend: the exposure, the grey scale's shape, a tilt, and the finer unevenness.
GROUPS = (slice(0, 1), slice(1, EVEN_TERMS), slice(EVEN_TERMS, EVEN_TERMS + 5), slice(EVEN_TERMS + 5, len(TERMS)))
# In units. Flicker below the first is what the estimate finds in steady footage; above the second all of it goes.
NO_FLICKER, SURE_FLICKER = 0.0012, 0.0024
# A correction larger than this many deviations of the shot's flicker is a flash or a lamp, and is kept.
LARGEST_CORRECTION = 8.0
# Two pictures show a step, but not which of them is wrong.
FEWEST_PICTURES = 4
# The CPU corrects strips of about this many pixels, which stay in its cache.
STRIP_PIXELS = 1 << 16


@dataclass(frozen=True)
class Measured:
    level: Tensor
    """(planes, cells): the picture on the flicker grid."""
    step: Tensor | None
    """(planes, terms): the coefficients from the picture before to this one. The first is a log gain."""


class Flicker(Stage):
    def __init__(self, strength: float = 1.0, window: int = 24, weights: Path | None = None) -> None:
        self.strength = strength
        self.reach = window
        self.weights = (weights or shipped("lfista"),)

    def run(self, pictures: Iterator[Picture], shot: ShotFacts, wanted: range) -> Iterator[Picture]:
        if shot.length < FEWEST_PICTURES:
            yield from (picture for picture in pictures if picture.index in wanted)
            return
        waiting: dict[int, Picture] = {}
        for index, window in windows(self._measure(pictures, wanted, waiting), shot, wanted, self.reach):
            steps = torch.stack([item.step for item in list(window.values())[1:] if item.step is not None], dim=2)
            yield self._restore(waiting.pop(index), window[0].level, steps, -min(window))

    def _measure(self, pictures: Iterator[Picture], wanted: range, waiting: dict[int, Picture]) -> Iterator[Measured]:
        """Only the pictures still to be corrected are kept, in `waiting`: of the others a few numbers do."""
        previous: tuple[Picture, Tensor] | None = None
        for picture in pictures:
            link = picture.to_next or picture.to_previous
            if link is None:
                raise ValueError("the flicker stage needs the Motion stage before it")
            small = reduced_planes(picture, size_of(link.flow))
            step = None
            if previous and previous[0].to_next:
                solver = load_weights(Lfista.from_metadata, self.weights[0], picture.device)
                pairs = align(previous[1], small, previous[0].to_next, picture.format.family == "yuv")
                step = torch.stack([_solve(solver, gain, Problem.of(pair)) for gain, pair in pairs])
            if picture.index in wanted:
                waiting[picture.index] = picture
            previous = picture, small
            yield Measured(to_grid(small), step)

    def _restore(self, picture: Picture, levels: Tensor, steps: Tensor, position: int) -> Picture:
        if picture.format.family == "yuv":
            levels = levels[:1].expand_as(levels)
        # Plane by plane, never as a batch: equal planes, as in black-and-white stored as RGB, must stay equal.
        found = [
            _flicker(level.clone(), history.clone(), position) for level, history in zip(levels, steps, strict=True)
        ]
        corrected = picture
        for plane, (coefficients, _) in enumerate(found):
            corrected = corrected.with_samples(plane, _apply(picture, plane, -self.strength * coefficients))
        return corrected.with_notes(flicker_correction=self.strength * found[0][1])


def _solve(solver: Lfista, gain: Tensor, problem: Problem) -> Tensor:
    coefficients = problem.coefficients(solver(problem))[0]
    coefficients[0] += gain
    return coefficients


def _flicker(level: Tensor, steps: Tensor, position: int) -> tuple[Tensor, Tensor]:
    """The coefficients of the flicker at `position` in the history `steps` (terms, n), and its size in units."""
    design = term_tones(level[None]) * cosine_fields(level.device)
    root = gram_root(design, torch.full_like(level, 1 / len(level))[None])[0]
    effects = root.T @ steps
    rough = torch.stack([roughness(effects[group]) for group in GROUPS])
    parts = []
    for group, deviation in zip(GROUPS, rough, strict=True):
        history = effects[group]
        part = history @ hypotheses(steps.shape[1], group.start == 0, steps.device).weights(history, position)
        presence = ((deviation - NO_FLICKER) / (SURE_FLICKER - NO_FLICKER)).clamp(0, 1)
        parts.append(part * presence * (LARGEST_CORRECTION * deviation / (part.norm() + 1e-9)).clamp(max=1))
    effect = torch.cat(parts)
    return torch.linalg.solve_triangular(root.T, effect[:, None], upper=True)[:, 0], effect.norm()


def _apply(picture: Picture, plane: int, coefficients: Tensor) -> Tensor:
    """The plane's samples with the coefficients applied."""
    samples, format = picture.planes[plane], picture.format
    if on_host(coefficients) and not coefficients.any():
        return samples
    height, width = samples.shape
    rows, columns = cosines(height, picture.device), cosines(width, picture.device)
    chroma = format.is_chroma(plane)
    if not chroma:
        gain = coefficients[0].exp()
        coefficients = torch.cat([gain[None] - 1, coefficients[1:] * gain.sqrt()])
    luma = picture.planes[0][:: format.chroma_step[0], :: format.chroma_step[1]]
    strip_rows = max(1, STRIP_PIXELS // width) if on_host(samples) else height
    result = torch.empty_like(samples)
    for top in range(0, height, strip_rows):
        strip = slice(top, top + strip_rows)
        values = to_units(samples[strip], format, plane)
        level = to_units(luma[strip], format, 0) if chroma else values
        result[strip] = from_units(correct(values, level, coefficients, rows[:, strip], columns), format, plane)
    return select_samples(coefficients.any(), result, samples) if format.floating else result
