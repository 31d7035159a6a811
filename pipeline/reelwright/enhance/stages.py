"""The stages that enhance a picture from its aligned neighbours: denoise, deblur and upscale ×4."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import ClassVar

from torch import Tensor

from reelwright.enhance.alignment import Aligner, guide_luma, steps_both_ways
from reelwright.enhance.components import split_components, with_components
from reelwright.enhance.drafts import (
    Draft,
    Neighbourhood,
    alias_draft,
    alias_tolerance,
    blur_draft,
    gather,
    noise_draft,
)
from reelwright.enhance.filters import detail
from reelwright.enhance.layers import MOST_NEIGHBOURS
from reelwright.enhance.networks import Enhancement, FusionNet, load_network
from reelwright.enhance.reweighting import accuracy
from reelwright.enhance.tiling import run_tiled, tile_side
from reelwright.motion.warp import resize, resize_flow, size_of, warp
from reelwright.stages.batch import Batch
from reelwright.stages.singly import singly
from reelwright.stages.stage import Pass, Stage, Window
from reelwright.weights import shipped

# The share of the previous result in a picture upscaled ×4. It takes 40% off what changes at random between them.
CALMING = 1 / 3
GUIDE, TO_NEXT, FROM_NEXT = "enhance_guide", "enhance_to_next", "enhance_from_next"
"""Found: the `guide_luma`, and the `steps_both_ways` between a picture and the next."""


@dataclass(frozen=True)
class Parts:
    """Which parts of the method run. Only the ablation turns any off."""

    iterative_alignment: bool = True
    reweighting: bool = True
    network: bool = True


WHOLE_METHOD = Parts()


def corrected(draft: Draft, network: FusionNet) -> Tensor:
    tile = tile_side(network.margin, network.shape.fold)
    correction = run_tiled(network, draft.clues[None], network.margin, network.stride, network.scale, tile)
    return draft.estimate + correction[0, 0] * draft.unit


class FusionStage(Stage):
    enhancement: ClassVar[Enhancement]
    reduction: ClassVar[int] = 2
    """Motion is followed at this fraction of the size: noise and blur leave nothing finer to follow."""
    treats_colour: ClassVar[bool] = False

    def __init__(self, weights: Path | None = None, parts: Parts = WHOLE_METHOD) -> None:
        self.weights, self.parts = (weights or shipped(self.enhancement),), parts

    @staticmethod
    @abstractmethod
    def draft(around: Neighbourhood) -> Draft: ...

    def passes(self) -> Sequence[Pass]:
        enhance = partial(self._enhance, aligner=Aligner(self.parts.iterative_alignment))
        return (
            Pass(self._guide),
            Pass(_first_steps, reach=1, reads_samples=False),
            Pass(partial(singly, work=enhance), MOST_NEIGHBOURS),
        )

    def _guide(self, window: Window) -> Batch:
        return singly(window, lambda one: one.batch.with_found(**{GUIDE: guide_luma(one.batch.luma(), self.reduction)}))

    def _enhance(self, window: Window, aligner: Aligner) -> Batch:
        components, _ = self._results(window, window.batch.indices.start, aligner)
        return with_components(window.batch.without_found(GUIDE, TO_NEXT, FROM_NEXT), components, self.scale)

    def _results(self, window: Window, index: int, aligner: Aligner) -> tuple[list[Tensor], Neighbourhood]:
        """A picture's new components, and the neighbourhood of the last of them."""
        network = load_network(self.enhancement, self.weights[0], window.batch.device)
        assert isinstance(network, FusionNet)
        reach, results = network.shape.reach, []
        pictures = {other: window.picture(other) for other in window.shot.around(range(index, index + 1), reach)}
        aligner.forget_before(index - reach)
        for other, picture in pictures.items():
            aligner.add(other, picture.found[GUIDE][0], picture.found[TO_NEXT][0], picture.found[FROM_NEXT][0])
        split = split_components if self.treats_colour else lambda picture: list(picture.luma())
        for planes in zip(*map(split, pictures.values()), strict=True):
            by_offset = {other - index: plane for other, plane in zip(pictures, planes, strict=True)}
            around = gather(by_offset, aligner, index, reach, self.parts.reweighting)
            draft = self.draft(around)
            results.append(corrected(draft, network) if self.parts.network else draft.estimate)
        return results, around


def _first_steps(window: Window) -> Batch:
    there, back = window.batch.in_groups(steps_both_ways, window.at(GUIDE, 0), window.at(GUIDE, 1), heavy=True)
    return window.batch.with_found(**{TO_NEXT: there, FROM_NEXT: back})


class Denoise(FusionStage):
    enhancement, treats_colour = "denoise", True
    draft = staticmethod(noise_draft)


class Deblur(FusionStage):
    enhancement = "deblur"
    draft = staticmethod(blur_draft)


class UpscaleByFour(FusionStage):
    enhancement, reduction, scale = "upscale4", 1, 4
    draft = staticmethod(alias_draft)

    def passes(self) -> Sequence[Pass]:
        enhance = partial(self._calm, aligner=Aligner(self.parts.iterative_alignment), latest={})
        return *super().passes()[:-1], Pass(partial(singly, work=enhance), MOST_NEIGHBOURS + 1)

    def _calm(self, window: Window, aligner: Aligner, latest: dict[int, Tensor]) -> Batch:
        """`latest` keeps the last uncalmed result, which the next picture needs too."""
        index = window.batch.indices.start
        previous = latest.pop(index - 1, None)
        if previous is None and index:
            (previous,), _ = self._results(window, index - 1, aligner)
        (luma,), around = self._results(window, index, aligner)
        latest.clear()
        latest[index] = luma
        calmed = luma if previous is None else _calmed(luma, previous, around)
        return with_components(window.batch.without_found(GUIDE, TO_NEXT, FROM_NEXT), [calmed], self.scale)


def _calmed(large: Tensor, previous: Tensor, around: Neighbourhood) -> Tensor:
    """Mix in the result before this one where it aligns, because detail that each picture finds for itself shimmers."""
    size = size_of(large)
    difference = around.differences[list(around.flows).index(-1)]
    share = CALMING * accuracy(difference[None], alias_tolerance(detail(around.planes[0])))
    return large.lerp(warp(previous[None], resize_flow(around.flows[-1], size))[0], resize(share, size)[0])
