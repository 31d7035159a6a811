"""The stage of `--preset paper`: flicker and dirt removed together, at full size, against every neighbour."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Literal

import torch
from pydantic import Field
from torch import Tensor

from reelwright.kernels import on_host
from reelwright.motion.flow import steadied
from reelwright.motion.links import link_to
from reelwright.motion.stage import Motion, MotionSettings
from reelwright.motion.warp import box_blur
from reelwright.restoration.flicker.dye_layers import dye_layers, with_change
from reelwright.restoration.paper.neighbours import (
    Threshold,
    at_flow_size,
    guide_without_blotches,
    local_gain,
    neighbours,
)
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
VALUE, GUIDE = "paper_value", "paper_guide"
"""Found: V `at_flow_size`, and the guide that flow is estimated on."""


class PaperSettings(Section):
    enabled: bool = False
    """Remove flicker and dirt as Fulari et al. describe it. Slow, and it smooths grain."""
    solver: Literal["lfista", "fista"] = "lfista"
    """The learned 50-layer solver, or plain FISTA."""
    iterations: int = Field(default=200, ge=1, le=100_000)
    """Iterations of plain FISTA."""
    window: int = Field(default=5, ge=1, le=20)
    """W: pictures on each side that a picture is compared with."""
    occlusion: Threshold = "pixels"
    """τ_r. relative is the paper's, 0.05 of the largest residual flow. pixels is 1.5 pixels, and removes more dirt."""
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
        return (
            Pass(partial(singly, work=_reduced)),
            Pass(partial(singly, work=_guided), reach=2, reads_samples=False),
            Pass(partial(singly, work=self._restore), self.settings.window),
        )

    def _solver(self, device: torch.device) -> PatchSolver:
        if self.settings.solver == "fista":
            return _fista(self.settings.iterations, device)
        return load_weights(PatchSolver.unrolled, self.weights[0], device)

    def _restore(self, window: Window) -> Batch:
        picture, index = window.batch.without_found(GUIDE), window.batch.indices.start
        if window.shot.length == 1:
            return picture
        others = [other for other in window.shot.around(picture.indices, self.settings.window) if other != index]
        around, solver = [window.picture(one) for one in (index, *others)], self._solver(picture.device)
        values = torch.cat([hsv_value(dye_layers(one)) for one in around])
        guides, before = torch.cat([one.found[GUIDE] for one in around]), values[:1]
        # T(k) holds k itself.
        aligned = torch.cat([before, neighbours(self.motion.backend(), values, guides, self.settings.occlusion)])
        patches = cut_patches(aligned[:, 0])
        parts = patches.split(HOST_PATCHES if on_host(patches) else DEVICE_PATCHES, dim=1)
        solved = torch.cat([restored(part[0], solver(part[0].expand_as(part), part)) for part in parts])
        after = merge_patches(solved, picture.size).clamp(min=0).view_as(before)
        exposure = before * local_gain(before, after, torch.ones_like(before))
        repaired = (after - exposure)[0].abs() > VISIBLE_REPAIR
        if self.settings.sharp:
            after = after + SHARPENING * (after - box_blur(after, 1))
        picture = with_change(picture, ((after - before) * hue_and_saturation(dye_layers(picture)))[0])
        return picture.with_repairs(repaired).with_notes(flicker_correction=(exposure - before).abs().mean()[None])


def _reduced(window: Window) -> Batch:
    return window.batch.with_found(**{VALUE: at_flow_size(hsv_value(dye_layers(window.batch)))})


def _guided(window: Window) -> Batch:
    picture, own = window.batch.without_found(VALUE), window.batch.found[VALUE]
    offsets = [offset for offset in (-1, 1, -2, 2) if 0 <= picture.indices.start + offset < window.shot.length][:2]
    if len(offsets) < 2:
        return picture.with_found(**{GUIDE: steadied(own)})
    near = torch.cat([window.at(VALUE, offset) for offset in offsets])
    flows = torch.cat([link_to(window, offset).flow for offset in offsets])
    return picture.with_found(**{GUIDE: guide_without_blotches(own, near, flows)})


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
