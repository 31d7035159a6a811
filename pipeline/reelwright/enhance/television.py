"""The stages for old television: deinterlace, and upscale ×2."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import torch
from torch import Tensor

from reelwright.enhance.alignment import Aligner
from reelwright.enhance.components import split_components, with_components
from reelwright.enhance.evidence import CONTRAST, gather
from reelwright.enhance.fields import (
    LEAST_HEIGHT,
    FieldOrder,
    align_fields,
    as_stored,
    combing,
    detect_order,
    field_evidence,
    split_fields,
    top_first,
    weave,
)
from reelwright.enhance.filters import enlarge
from reelwright.enhance.networks import FusionNet, load_network
from reelwright.enhance.recurrent import OFFSETS, Encoded, RecurrentNet, television_clues
from reelwright.enhance.stages import WHOLE_METHOD, Parts, corrected
from reelwright.stages.picture import Picture, select_samples
from reelwright.stages.stage import ShotFacts, Stage, windows
from reelwright.weights import shipped

# The note that Deinterlace leaves: 1 if it kept the top field, -1 if the bottom one.
KEPT_FIELD = "kept_field"
# The recurrence runs over windows of this many pictures, counted from the shot's start, so that no plan can move them.
WINDOW = 8
# Pictures on each side that warm the recurrence up, so that a window's ends do not pulse.
# With them a window is as long as the runs in training. The state drifts in longer ones.
RUN_IN = 1
NEIGHBOURS = max(OFFSETS)


class Deinterlace(Stage):
    """Keeps each picture's first field as it is, and rebuilds the other lines for that moment."""

    reach = 5
    """For telling the field order. The lines come from the adjacent pictures alone."""

    def __init__(self, weights: Path | None = None, parts: Parts = WHOLE_METHOD) -> None:
        self.weights, self.parts = (weights or shipped("deinterlace"),), parts

    def run(self, pictures: Iterator[Picture], shot: ShotFacts, wanted: range) -> Iterator[Picture]:
        for _, window in windows(_with_combing(pictures), shot, wanted, self.reach):
            picture = window[0][0]
            pairs = [combs for offset, (_, combs) in window.items() if offset - 1 in window]
            order = detect_order(pairs, shot.field_order)
            if order == "progressive" or picture.size[0] < LEAST_HEIGHT:
                yield picture
            else:
                yield self._rebuild({offset: window[offset][0] for offset in (-1, 0, 1) if offset in window}, order)

    def _rebuild(self, window: dict[int, Picture], order: FieldOrder) -> Picture:
        picture = window[0]
        network = load_network("deinterlace", self.weights[0], picture.device)
        assert isinstance(network, FusionNet)
        components = {offset: split_components(neighbour) for offset, neighbour in window.items()}
        aligner, results = None, []
        for component, stored in enumerate(components[0]):
            fields = split_fields(
                {offset: top_first(planes[component], order) for offset, planes in components.items()}
            )
            aligner = aligner or align_fields(fields)
            evidence = field_evidence(fields, aligner)
            lines = corrected(evidence, network) if self.parts.network else evidence.estimate
            results.append(as_stored(weave(fields[0][0::2], lines), order, len(stored)))
        kept = 0 if order == "top_first" else 1
        planes = tuple(
            select_samples((torch.arange(len(old), device=old.device) % 2 == kept)[:, None], old, new)
            for old, new in zip(picture.planes, with_components(picture, results).planes, strict=True)
        )
        return replace(picture, planes=planes).with_notes(**{KEPT_FIELD: 1.0 - 2 * kept})


def _with_combing(pictures: Iterator[Picture]) -> Iterator[tuple[Picture, tuple[float, float, float]]]:
    earlier = None
    for picture in pictures:
        luma = picture.luma()
        yield picture, (0.0, 0.0, 0.0) if earlier is None else combing(earlier, luma)
        earlier = luma


class UpscaleByTwo(Stage):
    """Doubles progressive or deinterlaced pictures, and mends what compression did to them."""

    scale = 2
    reach = WINDOW - 1 + RUN_IN + NEIGHBOURS

    def __init__(self, weights: Path | None = None) -> None:
        self.weights = (weights or shipped("upscale2"),)

    def run(self, pictures: Iterator[Picture], shot: ShotFacts, wanted: range) -> Iterator[Picture]:
        arriving, held = iter(pictures), dict[int, Picture]()
        encoder = None
        for number, indices in groupby(wanted, lambda index: index // WINDOW):
            span = shot.around(range(number * WINDOW, (number + 1) * WINDOW), RUN_IN)
            read = shot.around(span, NEIGHBOURS)
            while read[-1] not in held:
                picture = next(arriving)
                held[picture.index] = picture
            held = {index: held[index] for index in read}
            # The network knows top fields only.
            kept = sum(held[index].notes.get(KEPT_FIELD, 0) for index in span)
            order: FieldOrder = "bottom_first" if kept < 0 else "top_first"
            if encoder is None or encoder.order != order:
                network = load_network("upscale2", self.weights[0], held[span[0]].device)
                assert isinstance(network, RecurrentNet)
                encoder = _Encoder(network, order)
            due = list(indices)
            positions = range(due[0] - span.start, due[-1] + 1 - span.start)
            corrections = encoder.network.corrections(encoder.encode(held, span), positions)
            for index, correction in zip(due, corrections, strict=True):
                estimate = enlarge(encoder.lumas[index], 2)
                large = estimate.add_(correction[0, 0, : len(estimate), : estimate.shape[1]], alpha=CONTRAST)
                yield with_components(held[index], [as_stored(large, order, 2 * held[index].size[0])], 2)


class _Encoder:
    """Makes the network's inputs for one window after another, and keeps what the next window shares."""

    def __init__(self, network: RecurrentNet, order: FieldOrder) -> None:
        self.network, self.order = network, order
        self.lumas: dict[int, Tensor] = {}
        self._encoded: dict[int, Encoded] = {}
        self._aligner = Aligner(reduction=2)

    def encode(self, held: dict[int, Picture], span: range) -> list[Encoded]:
        self._aligner.forget_before(min(held))
        self.lumas = {index: luma for index, luma in self.lumas.items() if index in held}
        self._encoded = {index: encoded for index, encoded in self._encoded.items() if index in span}
        for index in held.keys() - self.lumas:
            self.lumas[index] = top_first(held[index].luma(), self.order)
            self._aligner.add(index, self.lumas[index])
        for index in span:
            if index not in self._encoded:
                clues = window_clues(self.lumas, self._aligner, index, KEPT_FIELD in held[index].notes)
                self._encoded[index] = self.network.encode(clues[None])
        return [self._encoded[index] for index in span]


def window_clues(lumas: dict[int, Tensor], aligner: Aligner, index: int, deinterlaced: bool) -> Tensor:
    planes = {offset: lumas[index + offset] for offset in (0, *OFFSETS) if index + offset in lumas}
    return television_clues(gather(planes, aligner, index, NEIGHBOURS), deinterlaced)
