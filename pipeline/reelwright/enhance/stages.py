"""The stages that enhance a picture from its aligned neighbours: denoise, deblur and upscale ×4."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from torch import Tensor

from reelwright.enhance.alignment import Aligner
from reelwright.enhance.components import split_components, with_components
from reelwright.enhance.evidence import Evidence, Neighbourhood, alias_evidence, blur_evidence, gather, noise_evidence
from reelwright.enhance.networks import FusionNet, Task, load_network
from reelwright.enhance.tiling import run_tiled
from reelwright.picture import Picture
from reelwright.stage import ShotFacts, Stage, windows
from reelwright.weights import shipped


@dataclass(frozen=True)
class Parts:
    """Which parts of the method run. Only the ablation turns any off."""

    iterative_alignment: bool = True
    reweighting: bool = True
    network: bool = True


WHOLE_METHOD = Parts()


def corrected(evidence: Evidence, network: FusionNet) -> Tensor:
    correction = run_tiled(network, evidence.clues[None], network.margin, network.stride, network.scale)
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
    reach = 3

    def __init__(self, weights: Path | None = None, parts: Parts = WHOLE_METHOD) -> None:
        self.weights, self.parts = (weights or shipped(self.task),), parts

    @staticmethod
    @abstractmethod
    def evidence(around: Neighbourhood) -> Evidence: ...

    def run(self, pictures: Iterator[Picture], shot: ShotFacts, wanted: range) -> Iterator[Picture]:
        aligner = Aligner(self.reduction, self.parts.iterative_alignment)
        for picture, window in aligned_windows(pictures, shot, wanted, self.reach, aligner):
            network = load_network(self.task, self.weights[0], picture.device)
            assert isinstance(network, FusionNet)
            reach, results = network.shape.reach, []
            for component in range(len(window[0]) if self.treats_colour else 1):
                planes = {offset: planes[component] for offset, planes in window.items() if abs(offset) <= reach}
                evidence = self.evidence(gather(planes, aligner, picture.index, reach, self.parts.reweighting))
                results.append(corrected(evidence, network) if self.parts.network else evidence.estimate)
            yield with_components(picture, results, self.scale)


class Denoise(FusionStage):
    task, treats_colour = "denoise", True
    evidence = staticmethod(noise_evidence)


class Deblur(FusionStage):
    task = "deblur"
    evidence = staticmethod(blur_evidence)


class UpscaleByFour(FusionStage):
    task, reduction, scale = "upscale4", 1, 4
    evidence = staticmethod(alias_evidence)
