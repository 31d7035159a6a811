"""The networks. Each turns clues into a correction of a classical estimate, and starts from none."""

from collections.abc import Mapping
from pathlib import Path
from typing import Literal, cast

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from reelwright.enhance.features import FeatureFusion
from reelwright.enhance.layers import Gates, Pyramid, Shape, convolution, silent
from reelwright.enhance.recurrent import RecurrentNet
from reelwright.errors import UsageError
from reelwright.weights import load_weights

Enhancement = Literal["denoise", "deblur", "deinterlace", "upscale2", "upscale4"]


def clue_count(enhancement: Enhancement, reach: int) -> int:
    return {"denoise": 2 * reach + 4, "deblur": 2 * reach + 8, "upscale4": 2 * reach + 9, "deinterlace": 18}[
        enhancement
    ]


class FusionNet(nn.Module):
    """The reconstruction module of Zhou et al.: (N, clues, H, W) to (N, 1, scale·H, scale·W)."""

    def __init__(self, enhancement: Enhancement, shape: Shape) -> None:
        super().__init__()
        self.enhancement, self.shape, self.scale = enhancement, shape, 4 if enhancement == "upscale4" else 1
        channels, fold = shape.channels, shape.fold
        self.entry = nn.Conv2d(clue_count(enhancement, shape.reach), channels, fold + 2, fold, 1)
        self.body = Pyramid(channels, shape.levels)
        self.exit = silent(convolution(channels, (fold * self.scale) ** 2))
        self.exit_gates = Gates(channels, clue_count(enhancement, shape.reach)) if shape.gated else None
        self.fusion = FeatureFusion(shape) if shape.feature_blocks and enhancement != "deinterlace" else None
        self.margin = (self.body.margin + 2 + (self.fusion.margin if self.fusion else 0)) * fold
        self.stride = self.body.stride * fold

    def forward(self, clues: Tensor) -> Tensor:
        clues = clues.contiguous(memory_format=torch.channels_last)
        features = self.entry(clues)
        if self.fusion:
            features = features + self.fusion(clues)
        features = self.body(features)
        correction = F.pixel_shuffle(self.exit(features), self.shape.fold * self.scale)
        if self.exit_gates:
            return correction + F.interpolate(self.exit_gates(features, clues), scale_factor=self.scale)
        return correction


Network = FusionNet | RecurrentNet


def build_network(enhancement: Enhancement, shape: Shape) -> Network:
    network = RecurrentNet(shape) if enhancement == "upscale2" else FusionNet(enhancement, shape)
    for layer in network.modules():
        if isinstance(layer, nn.Conv2d):
            layer.weight.data = layer.weight.data.contiguous(memory_format=torch.channels_last)
    return network


def describe(network: Network) -> dict[str, str]:
    """The metadata that `load_network` builds it again from."""
    return {"task": network.enhancement, "shape": network.shape.model_dump_json()}


def load_network(enhancement: Enhancement, path: Path, device: torch.device | str) -> Network:
    network = load_weights(_from_metadata, path, device)
    if network.enhancement != enhancement:
        raise UsageError(
            f"{path}: these weights are for {network.enhancement}; make some with `reelwright train {enhancement}`"
        )
    return network


def _from_metadata(metadata: Mapping[str, str]) -> Network:
    return build_network(cast(Enhancement, metadata["task"]), Shape.model_validate_json(metadata["shape"]))
