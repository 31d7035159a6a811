"""The default flicker stage: the fast form of Fulari et al."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from reelwright.motion.warp import on_host, size_of
from reelwright.picture import Link, Picture, from_units, select_samples, to_units
from reelwright.restoration.flicker.history import Step, at_probes, correction, trace
from reelwright.restoration.flicker.model import Pairs, change, cosines, spectra, to_grid
from reelwright.restoration.flicker.pairs import align, reduced_planes, remainder
from reelwright.restoration.flicker.solver import Lfista, Problem
from reelwright.stage import ShotFacts, Stage, windows
from reelwright.weights import load_weights, shipped

# Two pictures show a step, but not which of them is wrong.
FEWEST_PICTURES = 4
# The CPU corrects strips of about this many pixels, which stay in its cache.
STRIP_PIXELS = 1 << 16


@dataclass(frozen=True)
class Measured:
    values: Tensor
    """(planes, probes)"""
    steps: list[Step]
    """For each plane, from the picture before to this one."""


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
            by_plane = zip(*(item.steps for item in list(window.values())[1:]), strict=True)
            steps = [Step.stacked(plane) for plane in by_plane]
            yield self._restore(waiting.pop(index), window[0].values, steps, -min(window))

    def _measure(self, pictures: Iterator[Picture], wanted: range, waiting: dict[int, Picture]) -> Iterator[Measured]:
        """Only the pictures still to be corrected are kept, in `waiting`: of the others a few numbers do."""
        previous: tuple[Tensor, Link] | None = None
        for picture in pictures:
            link = picture.to_next or picture.to_previous
            if link is None:
                raise ValueError("the flicker stage needs the Motion stage before it")
            small = reduced_planes(picture, size_of(link.flow))
            pairs = align(previous[0], small, previous[1], picture.format.family == "yuv") if previous else []
            if picture.index in wanted:
                waiting[picture.index] = picture
            previous = small, link
            yield Measured(at_probes(to_grid(small)), [self._solve(*pair) for pair in pairs])

    def _solve(self, log_gain: Tensor, pair: Pairs) -> Step:
        solver = load_weights(Lfista.from_metadata, self.weights[0], log_gain.device)
        first = Problem.of(pair)
        rough = first.coefficients(solver(first))
        rest = remainder(pair, first.residual(rough[:, None])[:, 0])
        second = Problem.of(rest)
        return Step.of(log_gain, (rough + second.coefficients(solver(second)))[0], rest.noise)

    def _restore(self, picture: Picture, values: Tensor, steps: list[Step], position: int) -> Picture:
        corrected, luma = picture, None
        # Plane by plane, never as a batch: equal planes, as in black-and-white stored as RGB, must stay equal.
        for plane, (own, chain) in enumerate(zip(values, steps, strict=True)):
            history = trace(own.clone(), chain, position, luma)
            coefficients, size = correction(history, position, chain.noise, luma)
            corrected = corrected.with_samples(plane, _apply(picture, plane, self.strength * coefficients))
            if plane == 0:
                corrected = corrected.with_notes(flicker_correction=self.strength * size)
                luma = history if picture.format.family == "yuv" else None
        return corrected


def _apply(picture: Picture, plane: int, coefficients: Tensor) -> Tensor:
    """The plane's samples with the coefficients applied: equation 10 without its blotches."""
    samples, format = picture.planes[plane], picture.format
    if on_host(coefficients) and not coefficients.any():
        return samples
    height, width = samples.shape
    by_row = cosines(height, picture.device).T @ spectra(coefficients[None])[:, 0]
    columns = cosines(width, picture.device)
    luma = picture.planes[0][:: format.chroma_step[0], :: format.chroma_step[1]]
    strip_rows = max(1, STRIP_PIXELS // width) if on_host(samples) else height
    result = torch.empty_like(samples)
    for top in range(0, height, strip_rows):
        strip = slice(top, top + strip_rows)
        values, fields = to_units(samples[strip], format, plane), by_row[:, strip].contiguous() @ columns
        if format.is_chroma(plane):
            values += change(fields, to_units(luma[strip], format, 0), values)
        else:
            values += change(fields, values)
        result[strip] = from_units(values, format, plane)
    return select_samples(coefficients.any(), result, samples) if format.floating else result
