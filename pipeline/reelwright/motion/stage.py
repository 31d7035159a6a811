"""The stage that links each picture to its two neighbours, once for all later stages."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Literal, Self

import torch
from pydantic import Field, model_validator

from reelwright.motion.dis import DisFlow
from reelwright.motion.flow import MOTION_PIXELS, FlowBackend, link_pair, picture_guide
from reelwright.motion.patch_flow import PatchFlow
from reelwright.motion.raft import RaftFlow
from reelwright.motion.torch_flow import TorchFlow
from reelwright.section import Section
from reelwright.stages.picture import Link, Picture
from reelwright.stages.stage import ShotFacts, Stage


class MotionSettings(Section):
    backend: Literal["auto", "patch", "dis", "torch", "raft"] = "auto"
    """How optical flow is estimated. auto is torch on a GPU, and patch or dis on a CPU."""
    pixels: int = Field(MOTION_PIXELS, ge=1_000, le=4_000_000)
    """About how many pixels flow is estimated on at SD. More follows smaller things, and takes longer."""
    weights: Path | None = None
    """For raft: a safetensors file in the layout of torchvision's RAFT."""

    @model_validator(mode="after")
    def _raft_has_weights(self) -> Self:
        if self.backend == "raft" and self.weights is None:
            raise ValueError("the raft back end needs motion.weights, the path of its safetensors file")
        return self


class Motion(Stage):
    reach = 1

    def __init__(self, settings: MotionSettings, on_cpu: Literal["patch", "dis"] = "dis") -> None:
        """`on_cpu` is the back end that auto stands for there."""
        self.settings, self._on_cpu = settings, on_cpu
        self.weights = (settings.weights,) if settings.backend == "raft" and settings.weights else ()

    def backend(self, device: torch.device) -> FlowBackend:
        if self.weights:
            return RaftFlow(self.weights[0])
        name = self._on_cpu if self.settings.backend == "auto" and device.type == "cpu" else self.settings.backend
        return PatchFlow() if name == "patch" else DisFlow() if name == "dis" else TorchFlow()

    def run(self, pictures: Iterator[Picture], shot: ShotFacts, wanted: range) -> Iterator[Picture]:
        held = next(pictures)
        backend = self.backend(held.device)
        held_guide = picture_guide(held, self.settings.pixels)
        for picture in pictures:
            guide = picture_guide(picture, self.settings.pixels)
            forward, backward = link_pair(backend, held_guide, guide, mended=True)
            if held.index in wanted:
                yield _noted(replace(held, to_next=forward))
            held, held_guide = replace(picture, to_previous=backward), guide
        if held.index in wanted:
            yield _noted(held)


def _noted(picture: Picture) -> Picture:
    links: list[Link] = [link for link in (picture.to_previous, picture.to_next) if link is not None]
    if not links:
        return picture
    followed = torch.maximum(links[0].visible, links[-1].visible)
    return picture.with_notes(unfollowed_fraction=1 - followed.mean())
