"""The stage of `--preset paper`: flicker and dirt removed together, at full size, against every neighbour."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Literal

import torch
from pydantic import Field
from torch import Tensor

from reelwright.motion.warp import box_blur, link_to, resize, resize_flow, size_of, warp
from reelwright.picture import Link, Picture
from reelwright.restoration.dye_layers import dye_layers, with_change
from reelwright.restoration.paper.patches import cut_patches, merge_patches
from reelwright.restoration.paper.solver import PatchSolver, Solution
from reelwright.section import Section
from reelwright.stage import ShotFacts, Stage, windows
from reelwright.weights import load_weights, shipped

# Patches solved at once. It bounds the solver's memory.
BATCH = 48
# Equation 9 divides by the gain, which the solver leaves at 0 on black.
LEAST_GAIN = 1e-3
# In units. Every pixel changes a little; the repair mask holds those that change by this much beyond a local gain.
VISIBLE_REPAIR = 0.06
LOCAL_GAIN_RADIUS = 16
# LFISTA-SHARP adds this share of the finest detail again. The paper gives neither amount nor radius.
SHARPENING = 0.7


class PaperSettings(Section):
    enabled: bool = False
    """Remove flicker and dirt as Fulari et al. describe it. Slow, and it smooths grain."""
    solver: Literal["lfista", "fista"] = "lfista"
    """The learned 50-layer solver, or plain FISTA."""
    iterations: int = Field(200, ge=1, le=100_000)
    """Iterations of plain FISTA."""
    window: int = Field(5, ge=1, le=20)
    """W: pictures on each side that a picture is compared with."""
    sharp: bool = False
    """Follow with unsharp masking: LFISTA-SHARP."""
    weights: Path | None = None
    """A file from `reelwright train paper`, in place of the shipped one."""


class Paper(Stage):
    def __init__(self, settings: PaperSettings) -> None:
        self.settings = settings
        self.reach = settings.window
        self.weights = (settings.weights or shipped("paper"),) if settings.solver == "lfista" else ()

    def run(self, pictures: Iterator[Picture], shot: ShotFacts, wanted: range) -> Iterator[Picture]:
        for _, window in windows(pictures, shot, wanted, self.reach):
            yield self._restore(window) if len(window) > 1 else window[0]

    def _solver(self, device: torch.device) -> PatchSolver:
        if self.settings.solver == "fista":
            return PatchSolver(self.settings.iterations).to(device).requires_grad_(False)
        return load_weights(PatchSolver.unrolled, self.weights[0], device)

    def _restore(self, window: Mapping[int, Picture]) -> Picture:
        picture = window[0]
        solver = self._solver(picture.device)
        layers = dye_layers(picture)
        before = hsv_value(layers)
        # T(k) holds k itself.
        pairs = [(before, torch.ones_like(before))]
        pairs += [aligned(hsv_value(dye_layers(window[j])), link_to(window, j)) for j in window if j]
        others, masks = (cut_patches(torch.cat(images)).split(BATCH, dim=1) for images in zip(*pairs, strict=True))
        patches = [
            restored(other[0], solver(other[0].expand_as(other), other, mask), mask)
            for other, mask in zip(others, masks, strict=True)
        ]
        after = merge_patches(torch.cat(patches), picture.size)[None].clamp(min=0)
        exposure = (box_blur(after, LOCAL_GAIN_RADIUS) + 0.01) / (box_blur(before, LOCAL_GAIN_RADIUS) + 0.01) * before
        repaired = (after - exposure)[0].abs() > VISIBLE_REPAIR
        if self.settings.sharp:
            after = after + SHARPENING * (after - box_blur(after, 1))
        picture = with_change(picture, (after - before) * hue_and_saturation(layers))
        return picture.with_repairs(repaired).with_notes(flicker_correction=float((exposure - before).abs().mean()))


def hsv_value(layers: Tensor) -> Tensor:
    """(1, H, W): V of HSV."""
    return layers.amax(0, keepdim=True).clamp(min=0)


def hue_and_saturation(layers: Tensor) -> Tensor:
    """Each layer over V. A change in this proportion leaves H and S as they are. Black counts as grey."""
    value = hsv_value(layers)
    return torch.where(value > 0, (layers / value).clamp(min=0), 1)


def aligned(neighbour: Tensor, link: Link) -> tuple[Tensor, Tensor]:
    """Ĩ_j^corr and the binary mask M_kj of section 2.3, both (1, H, W)."""
    size = size_of(neighbour)
    return warp(neighbour, resize_flow(link.flow, size)), (resize(link.visible, size) > 0.5).float()


def own_dirt(solution: Solution, mask: Tensor) -> Tensor:
    """Equation 9: Δ_k, the median of Δ_kj / Ψθ_kj over the neighbours that show the pixel."""
    ratios = torch.where(mask > 0, solution.dirt / solution.gain, torch.nan)
    # Of two middle values torch takes the lower. Their mean favours neither dark dirt nor light.
    return (ratios.nanmedian(0).values - (-ratios).nanmedian(0).values) / 2


def restored(own: Tensor, solution: Solution, mask: Tensor) -> Tensor:
    """Equation 10: (Ĩ_k + Δ_k) times the mean gain. `solution` and `mask` are (neighbours, patches, n)."""
    gain = solution.gain.clamp(min=LEAST_GAIN)
    return (own + own_dirt(Solution(gain, solution.dirt), mask)) * (gain * mask).sum(0) / mask.sum(0)
