"""The stage of `--preset paper`: flicker and dirt removed together, at full size, against every neighbour."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Literal

import torch
from pydantic import Field
from torch import Tensor

from reelwright.kernels import on_host
from reelwright.motion.stage import Motion, MotionSettings
from reelwright.motion.warp import box_blur
from reelwright.restoration.flicker.dye_layers import dye_layers, with_change
from reelwright.restoration.paper.neighbours import local_gain, neighbours
from reelwright.restoration.paper.patches import cut_patches, merge_patches
from reelwright.restoration.paper.solver import PatchSolver, Solution
from reelwright.section import Section
from reelwright.stages.batch import Batch
from reelwright.stages.singly import singly
from reelwright.stages.stage import Pass, Stage, Window
from reelwright.tensor_cache import tensor_cache
from reelwright.weights import load_weights, shipped

# Patches solved at once. They fit a CPU's cache, and fill a GPU.
HOST_PATCHES, DEVICE_PATCHES = 48, 1024
# Equation 9 divides by the gain, which the solver leaves at 0 on black.
LEAST_GAIN = 1e-3
# In units. Every pixel changes a little; the repair mask holds those that change by this much beyond a local gain.
VISIBLE_REPAIR = 0.06
# LFISTA-SHARP adds this share of the finest detail again. The paper gives neither amount nor radius.
SHARPENING = 0.7


class PaperSettings(Section):
    enabled: bool = False
    """Remove flicker and dirt as Fulari et al. describe it. Slow, and it smooths grain."""
    solver: Literal["lfista", "fista"] = "lfista"
    """The learned 50-layer solver, or plain FISTA."""
    iterations: int = Field(default=200, ge=1, le=100_000)
    """Iterations of plain FISTA."""
    window: int = Field(default=5, ge=1, le=20)
    """W: pictures on each side that a picture is compared with."""
    sharp: bool = False
    """Follow with unsharp masking: LFISTA-SHARP."""
    weights: Path | None = None
    """A file from `reelwright train paper`, in place of the shipped one."""


class Paper(Stage):
    def __init__(self, settings: PaperSettings, motion: MotionSettings | None = None) -> None:
        self.motion = Motion(motion or MotionSettings())
        self.settings = settings
        self.weights = (settings.weights or shipped("paper"),) if settings.solver == "lfista" else ()

    def passes(self) -> Sequence[Pass]:
        return (Pass(partial(singly, work=self._restore), self.settings.window),)

    def _solver(self, device: torch.device) -> PatchSolver:
        if self.settings.solver == "fista":
            return _fista(self.settings.iterations, device)
        return load_weights(PatchSolver.unrolled, self.weights[0], device)

    def _restore(self, window: Window) -> Batch:
        picture = window.batch
        around = [index for index in window.shot.around(picture.indices, self.reach) if index not in picture.indices]
        if not around:
            return picture
        solver, layers = self._solver(picture.device), dye_layers(picture)
        before, others = (
            hsv_value(layers),
            torch.cat([hsv_value(dye_layers(window.picture(index))) for index in around]),
        )
        # T(k) holds k itself.
        patches = cut_patches(torch.cat([before, neighbours(self.motion.backend(), before, others)])[:, 0])
        parts = patches.split(HOST_PATCHES if on_host(patches) else DEVICE_PATCHES, dim=1)
        solved = torch.cat([restored(part[0], solver(part[0].expand_as(part), part)) for part in parts])
        after = merge_patches(solved, picture.size).clamp(min=0).view_as(before)
        exposure = before * local_gain(before, after, torch.ones_like(before))
        repaired = (after - exposure)[0].abs() > VISIBLE_REPAIR
        if self.settings.sharp:
            after = after + SHARPENING * (after - box_blur(after, 1))
        picture = with_change(picture, ((after - before) * hue_and_saturation(layers))[0])
        return picture.with_repairs(repaired).with_notes(flicker_correction=(exposure - before).abs().mean()[None])


@tensor_cache(4)
def _fista(iterations: int, device: torch.device) -> PatchSolver:
    return PatchSolver(iterations).to(device).requires_grad_(False)


def hsv_value(layers: Tensor) -> Tensor:
    """(T, 1, H, W): V of HSV."""
    return layers.amax(1, keepdim=True).clamp(min=0)


def hue_and_saturation(layers: Tensor) -> Tensor:
    """Each layer over V. A change in this proportion leaves H and S as they are. Black counts as grey."""
    value = hsv_value(layers)
    return torch.where(value > 0, (layers / value).clamp(min=0), 1)


def own_dirt(solution: Solution) -> Tensor:
    """Equation 9: Δ_k, the median of Δ_kj / Ψθ_kj over the window."""
    ordered = (solution.dirt / solution.gain).sort(0).values
    return (ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2


def restored(own: Tensor, solution: Solution) -> Tensor:
    """Equation 10: (Ĩ_k + Δ_k) times the mean gain. `solution` is (window, patches, n)."""
    gain = solution.gain.clamp(min=LEAST_GAIN)
    return (own + own_dirt(Solution(gain, solution.dirt))) * gain.mean(0)
