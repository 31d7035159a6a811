"""The stages that enhance a picture from its aligned neighbours: denoise, deblur and upscale ×4."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from torch import Tensor

from reelwright.enhance.alignment import Aligner
from reelwright.enhance.components import split_components, with_components
from reelwright.enhance.evidence import (
    Evidence,
    Neighbourhood,
    alias_evidence,
    alias_tolerance,
    blur_evidence,
    gather,
    noise_evidence,
)
from reelwright.enhance.filters import detail
from reelwright.enhance.layers import MOST_NEIGHBOURS
from reelwright.enhance.networks import FusionNet, Task, load_network
from reelwright.enhance.reweighting import accuracy
from reelwright.enhance.tiling import run_tiled, tile_side
from reelwright.motion.warp import resize, resize_flow, size_of, warp
from reelwright.stages.picture import Picture
from reelwright.stages.stage import ShotFacts, Stage, windows
from reelwright.weights import shipped

# The share of the previous result in a picture upscaled ×4. It takes 40% off what changes at random between them.
CALMING = 1 / 3


@dataclass(frozen=True)
class Parts:
    """Which parts of the method run. Only the ablation turns any off."""

    iterative_alignment: bool = True
    reweighting: bool = True
    network: bool = True


WHOLE_METHOD = Parts()


def corrected(evidence: Evidence, network: FusionNet) -> Tensor:
    tile = tile_side(network.margin, network.shape.fold)
    correction = run_tiled(network, evidence.clues[None], network.margin, network.stride, network.scale, tile)
    return evidence.estimate.add(correction[0, 0], alpha=evidence.unit)


def aligned_windows(
    pictures: Iterator[Picture], shot: ShotFacts, wanted: range, reach: int, aligner: Aligner
) -> Iterator[tuple[Picture, dict[int, list[Tensor]]]]:
    """Each wanted picture with the components of those around it, which `aligner` then knows."""

    def arriving() -> Iterator[tuple[Picture, list[Tensor]]]:
        for picture in pictures:
            components = split_components(picture)
            aligner.add(picture.index, components[0])
            yield picture, components

    for index, window in windows(arriving(), shot, wanted, reach):
        aligner.forget_before(index - reach)
        yield window[0][0], {offset: components for offset, (_, components) in window.items()}


class FusionStage(Stage):
    task: ClassVar[Task]
    reduction: ClassVar[int] = 2
    """Motion is followed at this fraction of the size: noise and blur leave nothing finer to follow."""
    treats_colour: ClassVar[bool] = False
    reach = MOST_NEIGHBOURS

    def __init__(self, weights: Path | None = None, parts: Parts = WHOLE_METHOD) -> None:
        self.weights, self.parts = (weights or shipped(self.task),), parts

    @staticmethod
    @abstractmethod
    def evidence(around: Neighbourhood) -> Evidence: ...

    def run(self, pictures: Iterator[Picture], shot: ShotFacts, wanted: range) -> Iterator[Picture]:
        for picture, components, _ in self._results(pictures, shot, wanted):
            yield with_components(picture, components, self.scale)

    def _results(
        self, pictures: Iterator[Picture], shot: ShotFacts, wanted: range
    ) -> Iterator[tuple[Picture, list[Tensor], Neighbourhood]]:
        """Each picture with its new components, and the neighbourhood of the last of them."""
        aligner = Aligner(self.reduction, self.parts.iterative_alignment)
        for picture, window in aligned_windows(pictures, shot, wanted, MOST_NEIGHBOURS, aligner):
            network = load_network(self.task, self.weights[0], picture.device)
            assert isinstance(network, FusionNet)
            reach, results = network.shape.reach, []
            for component in range(len(window[0]) if self.treats_colour else 1):
                planes = {offset: planes[component] for offset, planes in window.items() if abs(offset) <= reach}
                around = gather(planes, aligner, picture.index, reach, self.parts.reweighting)
                evidence = self.evidence(around)
                results.append(corrected(evidence, network) if self.parts.network else evidence.estimate)
            yield picture, results, around


class Denoise(FusionStage):
    task, treats_colour = "denoise", True
    evidence = staticmethod(noise_evidence)


class Deblur(FusionStage):
    task = "deblur"
    evidence = staticmethod(blur_evidence)


class UpscaleByFour(FusionStage):
    task, reduction, scale = "upscale4", 1, 4
    evidence = staticmethod(alias_evidence)
    reach = MOST_NEIGHBOURS + 1

    def run(self, pictures: Iterator[Picture], shot: ShotFacts, wanted: range) -> Iterator[Picture]:
        previous = None
        for picture, (luma,), around in self._results(pictures, shot, range(max(wanted.start - 1, 0), wanted.stop)):
            if picture.index in wanted:
                calmed = luma if previous is None else _calmed(luma, previous, around)
                yield with_components(picture, [calmed], self.scale)
            previous = luma


def _calmed(large: Tensor, previous: Tensor, around: Neighbourhood) -> Tensor:
    """Mix in the result before this one where it aligns, because detail that each picture finds for itself shimmers."""
    size = size_of(large)
    difference = around.differences[list(around.flows).index(-1)]
    share = CALMING * accuracy(difference[None], alias_tolerance(detail(around.planes[0])))
    return large.lerp(warp(previous[None], resize_flow(around.flows[-1], size))[0], resize(share, size)[0])
