"""The stage that links each picture to its two neighbours, once for all later stages."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal, Self

import torch
from pydantic import Field, model_validator
from torch import Tensor

from reelwright.motion.dis import DisFlow
from reelwright.motion.flow import MOTION_PIXELS, FlowBackend, link_pairs, motion_size, steadied
from reelwright.motion.links import BACKWARD, FORWARD, SMALL
from reelwright.motion.patch_flow import PatchFlow
from reelwright.motion.raft import RaftFlow
from reelwright.motion.warp import reduced
from reelwright.section import Section
from reelwright.stages.batch import Batch
from reelwright.stages.stage import Pass, Stage, Window
from reelwright.stages.units import luma_of

GUIDE = "guide"


class MotionSettings(Section):
    backend: Literal["auto", "patch", "dis", "torch", "raft"] = "auto"
    """How optical flow is estimated. auto, patch and torch all name the patch flow. dis always runs on the CPU."""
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
    def __init__(self, settings: MotionSettings) -> None:
        self.settings = settings
        self.backend_name = settings.backend if settings.backend in ("dis", "raft") else "patch"
        self.weights = (settings.weights,) if settings.backend == "raft" and settings.weights else ()

    def backend(self) -> FlowBackend:
        if self.weights:
            return RaftFlow(self.weights[0])
        return DisFlow() if self.backend_name == "dis" else PatchFlow()

    def passes(self) -> Sequence[Pass]:
        return Pass(self._reduce), Pass(self._link, reach=1, reads_samples=False)

    def _reduce(self, window: Window) -> Batch:
        batch, size = window.batch, motion_size(window.batch.size, self.settings.pixels)
        small = torch.cat([reduced(batch, plane, size) for plane in range(batch.format.colour_planes)], 1)
        guides = batch.in_groups(lambda own: steadied(luma_of(own.split(1, 1).__getitem__, batch.format)), small)
        return batch.with_found(**{SMALL: small, GUIDE: guides})

    def _link(self, window: Window) -> Batch:
        def link(own: Tensor, following: Tensor) -> tuple[Tensor, Tensor]:
            forward, backward = link_pairs(self.backend(), own, following, mended=True)
            return forward.packed, backward.packed

        forward, backward = window.batch.in_groups(link, window.at(GUIDE, 0), window.at(GUIDE, 1))
        return window.batch.with_found(**{FORWARD: forward, BACKWARD: backward})
