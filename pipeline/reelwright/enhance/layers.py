"""The parts that both network families are built from."""

from typing import Literal

import torch.nn.functional as F
from pydantic import Field, NonNegativeInt
from torch import Tensor, nn

from reelwright.section import Section

# On each side. The planner needs a bound before any weights are read.
MOST_NEIGHBOURS = 3
# Keeps the first steps of training from throwing the amounts of the clues about.
GATE_SCALE = 0.25


class Shape(Section):
    """The size of a network."""

    channels: int = Field(32, ge=4, le=512)
    """Feature channels."""
    levels: tuple[tuple[NonNegativeInt, NonNegativeInt], ...] = Field(((1, 2), (2, 0)), min_length=1, max_length=4)
    """Residual blocks before and after the coarser level joins, for each level of the pyramid from fine to coarse."""
    fold: Literal[1, 2] = 2
    """Pixels each way that share one feature vector. 2 is four times as fast."""
    reach: int = Field(2, ge=1, le=MOST_NEIGHBOURS)
    """Neighbours on each side that denoise, deblur and upscale4 align."""
    gated: bool = False
    """Also predict how much of each clue to add as it is, which small networks are slow to learn otherwise."""
    feature_blocks: NonNegativeInt = 0
    """Above 0, those three also align and re-weight learned features, which this many residual blocks extract."""


def convolution(inputs: int, outputs: int, stride: int = 1) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 3, stride, 1)


def silent(layer: nn.Conv2d) -> nn.Conv2d:
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


class Gates(nn.Module):
    """(N, 1, H, W): the sum of the clues, each in the amount that the features there ask for."""

    def __init__(self, channels: int, clues: int) -> None:
        super().__init__()
        self.amounts = silent(nn.Conv2d(channels, clues, 1))

    def forward(self, features: Tensor, clues: Tensor) -> Tensor:
        amounts = self.amounts(features).float() * GATE_SCALE
        fold = clues.shape[2] // amounts.shape[2]
        return (F.interpolate(amounts, scale_factor=fold) * clues.float()).sum(1, keepdim=True)


class Residual(nn.Module):
    def __init__(self, channels: int) -> None:
        super().__init__()
        self.first, self.second = convolution(channels, channels), convolution(channels, channels)

    def forward(self, features: Tensor) -> Tensor:
        return self.second(self.first(features).relu_()).add_(features)


def blocks(channels: int, count: int) -> nn.Sequential:
    return nn.Sequential(*(Residual(channels) for _ in range(count)))


class Pyramid(nn.Module):
    """OldVSR's pyramid feature aggregation (its equation 6). With one level it is a plain chain of blocks."""

    def __init__(self, channels: int, levels: tuple[tuple[int, int], ...]) -> None:
        super().__init__()
        (head, tail), coarser = levels[0], levels[1:]
        self.head, self.tail = blocks(channels, head), blocks(channels, tail)
        self.coarser = None
        self.margin: int = 2 * (head + tail)
        """How many features away an input can matter."""
        self.stride = 2 ** len(coarser)
        if coarser:
            below = Pyramid(channels, coarser)
            self.coarser = nn.Sequential(convolution(channels, channels, 2), below, nn.Conv2d(channels, channels, 1))
            self.margin = 2 * tail + max(2 * head, 2 * below.margin + 2)

    def forward(self, features: Tensor) -> Tensor:
        fine = self.head(features)
        if self.coarser is not None:
            fine = fine + F.interpolate(self.coarser(features), scale_factor=2)
        return self.tail(fine)
