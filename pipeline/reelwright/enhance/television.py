"""The stages for old television: deinterlace, and upscale ×2."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from reelwright.enhance.alignment import Aligner
from reelwright.enhance.components import split_components, with_components
from reelwright.enhance.drafts import CONTRAST, gather
from reelwright.enhance.fields import (
    LEAST_HEIGHT,
    ORDERS,
    align_fields,
    as_stored,
    combing,
    detect_order,
    field_draft,
    field_guides,
    outward_steps,
    split_fields,
    top_first,
    weave,
)
from reelwright.enhance.filters import enlarge
from reelwright.enhance.networks import FusionNet, load_network
from reelwright.enhance.recurrent import OFFSETS, RecurrentNet, television_clues
from reelwright.enhance.stages import WHOLE_METHOD, Parts, corrected
from reelwright.stages.batch import Batch
from reelwright.stages.singly import known_to_be_zero, singly
from reelwright.stages.stage import Pass, Stage, Window
from reelwright.weights import shipped

COMBING, KEPT_FIELD = "combing", "kept_field"
"""Found: the `combing` of a picture and the next, and the one of `ORDERS` that it was deinterlaced by."""
# Pairs of pictures on each side that tell the field order. The lines come from the adjacent pictures alone.
ORDER_REACH = 5
# The recurrence runs over windows of this many pictures, counted from the shot's start, so that no plan can move them.
WINDOW = 8
# Pictures on each side that warm the recurrence up, so that a window's ends do not pulse.
# With them a window is as long as the runs in training. The state drifts in longer ones.
RUN_IN = 1
NEIGHBOURS = max(OFFSETS)


class Deinterlace(Stage):
    """Keeps each picture's first field as it is, and rebuilds the other lines for that moment."""

    def __init__(self, weights: Path | None = None, parts: Parts = WHOLE_METHOD) -> None:
        self.weights, self.parts = (weights or shipped("deinterlace"),), parts

    def passes(self) -> Sequence[Pass]:
        return Pass(partial(singly, work=_with_combing), reach=1), Pass(self._deinterlace, ORDER_REACH)

    def _deinterlace(self, window: Window) -> Batch:
        if window.batch.size[0] < LEAST_HEIGHT:
            return window.batch
        pairs = window.around(COMBING, ORDER_REACH) * window.present(ORDER_REACH)[..., None]
        detect = partial(detect_order, tagged=ORDERS[window.shot.field_order])
        orders = window.batch.in_groups(detect, pairs[:, :-1].contiguous())
        batch = window.batch.with_found(**{KEPT_FIELD: orders})
        if known_to_be_zero(orders):
            return batch
        guides = torch.stack([field_guides(_fields(window, picture, 1)[0]) for picture in batch.singles()])
        aligners = map(align_fields, guides, batch.in_groups(outward_steps, guides, heavy=True))
        return Batch.joined(list(map(partial(self._rebuild, window), batch.singles(), aligners)))

    def _rebuild(self, window: Window, picture: Batch, aligner: Aligner) -> Batch:
        network = load_network("deinterlace", self.weights[0], picture.device)
        assert isinstance(network, FusionNet)
        order, results = picture.found[KEPT_FIELD], []
        for fields, stored in zip(_fields(window, picture, picture.format.colour_planes), picture.planes, strict=False):
            draft = field_draft(fields, aligner)
            lines = corrected(draft, network) if self.parts.network else draft.estimate
            results.append(as_stored(weave(fields[0][0::2], lines), order, stored.shape[1]))
        odd = torch.arange(picture.size[0], device=picture.device) % 2
        return with_components(picture, results, where=order == 2 * odd - 1)


def _with_combing(window: Window) -> Batch:
    picture, following = window.batch, window.batch.indices.stop
    luma = picture.luma()[0]
    combs = combing(luma, window.picture(following).luma()[0]) if following < window.shot.length else luma.new_zeros(3)
    return picture.with_found(**{COMBING: combs[None]})


def _fields(window: Window, picture: Batch, components: int) -> list[dict[int, Tensor]]:
    """The `split_fields` around a picture, for each of its first components."""
    index, order = picture.indices.start, picture.found[KEPT_FIELD]
    around = {
        other - index: split_components(window.picture(other)) for other in window.shot.around(picture.indices, 1)
    }
    return [
        split_fields({offset: top_first(planes[component], order) for offset, planes in around.items()})
        for component in range(components)
    ]


class UpscaleByTwo(Stage):
    """Doubles progressive or deinterlaced pictures, and mends what compression did to them."""

    scale = 2

    def __init__(self, weights: Path | None = None) -> None:
        self.weights = (weights or shipped("upscale2"),)

    def passes(self) -> Sequence[Pass]:
        return (Pass(partial(singly, work=partial(self._upscale, latest={})), WINDOW - 1 + RUN_IN + NEIGHBOURS),)

    def _upscale(self, window: Window, latest: dict[int, Tensor]) -> Batch:
        """`latest` keeps the results of the last run of the recurrence, which may span several batches."""
        index = window.batch.indices.start
        if index not in latest:
            latest.clear()
            latest.update(self._run(window, index))
        return with_components(window.batch, [latest.pop(index)], 2)

    def _run(self, window: Window, first: int) -> dict[int, Tensor]:
        """The large luma of the pictures from `first` to the end of its `WINDOW`."""
        network = load_network("upscale2", self.weights[0], window.batch.device)
        assert isinstance(network, RecurrentNet)
        start, shot = first // WINDOW * WINDOW, window.shot
        span, due = shot.around(range(start, start + WINDOW), RUN_IN), range(first, min(start + WINDOW, shot.length))
        pictures = {index: window.picture(index) for index in shot.around(span, NEIGHBOURS)}
        whole = torch.zeros(1, dtype=torch.long, device=window.batch.device)
        kept = {index: pictures[index].found.get(KEPT_FIELD, whole) for index in span}
        # The network knows top fields only.
        order = torch.cat(list(kept.values())).sum()
        lumas = {index: top_first(picture.luma()[0], order) for index, picture in pictures.items()}
        aligner, results = Aligner.of(lumas, reduction=2), {}
        encoded = [network.encode(window_clues(lumas, aligner, index, kept[index] != 0)[None]) for index in span]
        positions = range(due.start - span.start, due.stop - span.start)
        for index, correction in zip(due, network.corrections(encoded, positions), strict=True):
            large = enlarge(lumas[index], 2)
            large.add_(correction[0, 0, : len(large), : large.shape[1]], alpha=CONTRAST)
            results[index] = as_stored(large, order, 2 * window.batch.size[0])
        return results


def window_clues(lumas: Mapping[int, Tensor], aligner: Aligner, index: int, deinterlaced: Tensor | float) -> Tensor:
    planes = {offset: lumas[index + offset] for offset in (0, *OFFSETS) if index + offset in lumas}
    return television_clues(gather(planes, aligner, index, NEIGHBOURS), deinterlaced)
