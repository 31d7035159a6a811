"""The default flicker stage: the fast form of Fulari et al."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from reelwright.motion.warp import reduced, size_of
from reelwright.restoration.flicker.applying import corrected_samples
from reelwright.restoration.flicker.correction import correction
from reelwright.restoration.flicker.fitting import fit
from reelwright.restoration.flicker.history import Step, at_probes, trace
from reelwright.restoration.flicker.model import Pairs, to_grid
from reelwright.restoration.flicker.pairs import align, remainder
from reelwright.restoration.flicker.solver import Lfista
from reelwright.stages.picture import Link, Picture
from reelwright.stages.stage import ShotFacts, Stage, windows
from reelwright.weights import load_weights, shipped

# Two pictures show a step, but not which of them is wrong.
FEWEST_PICTURES = 4
# Each fit holds back from unevenness, so each further one finds more of it, and knows better which cells to trust.
REFITS = 2


@dataclass(frozen=True)
class Measured:
    values: Tensor
    """(planes, probes)"""
    steps: list[Step]
    """For each plane, from the picture before to this one."""


class Flicker(Stage):
    quick_flow = True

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
            planes = range(picture.format.colour_planes)
            small = torch.cat([reduced(picture, plane, size_of(link.flow)) for plane in planes])
            pairs = align(previous[0], small, previous[1], picture.format.family == "yuv") if previous else []
            if picture.index in wanted:
                waiting[picture.index] = picture
            previous = small, link
            yield Measured(at_probes(to_grid(small)), [self._solve(*pair) for pair in pairs])

    def _solve(self, log_gain: Tensor, pair: Pairs) -> Step:
        solver = load_weights(Lfista.from_metadata, self.weights[0], log_gain.device)
        coefficients, residual = fit(solver, pair)
        for _ in range(REFITS):
            rest = remainder(pair, residual)
            more, residual = fit(solver, rest)
            coefficients += more
        return Step.of(log_gain, coefficients[0], rest.noise)

    def _restore(self, picture: Picture, values: Tensor, steps: list[Step], position: int) -> Picture:
        corrected, luma = picture, None
        # Plane by plane, never as a batch: equal planes, as in black-and-white stored as RGB, must stay equal.
        for plane, (own, chain) in enumerate(zip(values, steps, strict=True)):
            history = trace(own.clone(), chain, position, luma)
            coefficients, size = correction(history, position, chain.noise, luma)
            corrected = corrected.with_samples(plane, corrected_samples(picture, plane, self.strength * coefficients))
            if plane == 0:
                corrected = corrected.with_notes(flicker_correction=self.strength * size)
                luma = history if picture.format.family == "yuv" else None
        return corrected
