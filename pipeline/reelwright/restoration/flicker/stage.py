"""The default flicker stage: the fast form of Fulari et al."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from reelwright.motion.links import Link, link_to, small_planes
from reelwright.restoration.flicker.applying import corrected
from reelwright.restoration.flicker.correction import correction
from reelwright.restoration.flicker.history import PROBE_STEP, at_probes, trace
from reelwright.restoration.flicker.light import matched_steps
from reelwright.restoration.flicker.model import GRID, fields_of, to_grid
from reelwright.restoration.flicker.pairs import align, fit
from reelwright.restoration.flicker.solver import Lfista
from reelwright.restoration.flicker.spans import Spans
from reelwright.restoration.flicker.trend import Hypotheses, hypotheses
from reelwright.stages.batch import Batch
from reelwright.stages.stage import Pass, Stage, Window
from reelwright.weights import load_weights, shipped

# Two pictures show a step, but not which of them is wrong.
FEWEST_PICTURES = 4
VALUES, STEP, FIELDS = "probed values", "step", "step's fields"
"""Found for each picture and plane: its values at the probes; the log gain and noise of the step to the next picture;
and that step's fields at the probes."""


class Flicker(Stage):
    def __init__(self, strength: float = 1.0, window: int = 24, weights: Path | None = None) -> None:
        self.strength, self.window = strength, window
        self.weights = (weights or shipped("lfista"),)

    def passes(self) -> Sequence[Pass]:
        return Pass(self._measure, reach=1), Pass(self._correct, self.window, reads_samples=False)

    def _measure(self, window: Window) -> Batch:
        batch, solver = window.batch, load_weights(Lfista.from_metadata, self.weights[0], window.batch.device)

        def step(own: Tensor, following: Tensor, link: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            gain, pairs = align(own, following, Link(link), batch.format.family == "yuv")
            coefficients, noise = fit(solver, pairs, gain.reshape(-1, 1))
            fields = fields_of(coefficients.unflatten(0, gain.shape), GRID, PROBE_STEP).flatten(3)
            return at_probes(to_grid(own)), torch.stack([gain, noise.view_as(gain)], 2), fields

        link, small = link_to(window, 1).packed, window.span(small_planes, 0, 1)
        values, steps, fields = batch.in_groups(step, small[:-1], small[1:], link)
        return batch.with_found(**{VALUES: values, STEP: steps, FIELDS: fields})

    def _correct(self, window: Window) -> Batch:
        batch, shot, family = window.batch, window.shot, window.batch.format.family
        if shot.length < FEWEST_PICTURES:
            return batch
        reach = min(self.window, shot.length - 1)

        def solve(own: Tensor, steps: Tensor, fields: Tensor, present: Tensor, *tables: Tensor) -> tuple[Tensor, ...]:
            (gains, noise), spans = steps.permute(3, 0, 2, 1), Spans.of(present)
            matched = matched_steps(noise, spans)
            history = trace(own, gains * matched, fields.permute(3, 0, 2, 1, 4) * matched[..., None], family == "yuv")
            coefficients, size, fire = correction(history, noise, spans, Hypotheses(*tables), family == "yuv")
            if family == "rgb":  # black-and-white that is stored as colour stays exactly grey
                grey = (own == own[:, :1]).flatten(1).all(1)
                coefficients = torch.where(grey[:, None, None], coefficients[:, 1:2], coefficients)
            return coefficients * self.strength, size[:, 0] * self.strength, fire

        windows = [range(max(-index, -reach), min(shot.length - index, reach + 1)) for index in batch.indices]
        steps, fields = (window.around(name, reach)[:, :-1] for name in (STEP, FIELDS))
        tables = hypotheses(windows, 2 * reach, batch.device)
        given = batch.found[VALUES], steps, fields, window.present(reach), *tables
        coefficients, size, fire = batch.in_groups(solve, *given)
        return corrected(batch, coefficients).with_notes(flicker_correction=size, firelight=fire)
