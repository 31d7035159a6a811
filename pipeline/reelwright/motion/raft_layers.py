"""The layers of RAFT. Their names are those in torchvision's weight files, so that those load as they are."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

Norm = Callable[[int], nn.Module]


def conv(inputs: int, outputs: int, side: int, stride: int = 1, norm: Norm = nn.Identity) -> nn.Sequential:
    return nn.Sequential(nn.Conv2d(inputs, outputs, side, stride, side // 2), norm(outputs))


class Block(nn.Module):
    def __init__(self, inputs: int, outputs: int, stride: int, norm: Norm, narrow: bool) -> None:
        super().__init__()
        neck = outputs // 4
        wide_path = [(inputs, outputs, 3, stride), (outputs, outputs, 3, 1)]
        narrow_path = [(inputs, neck, 1, 1), (neck, neck, 3, stride), (neck, outputs, 1, 1)]
        self.path = [conv(*shape, norm) for shape in (narrow_path if narrow else wide_path)]
        for number, layer in enumerate(self.path, 1):
            self.add_module(f"convnormrelu{number}", layer)
        self.downsample = conv(inputs, outputs, 1, stride, norm) if stride > 1 else nn.Identity()

    def forward(self, features: Tensor) -> Tensor:
        shortcut = self.downsample(features)
        for layer in self.path:
            features = layer(features).relu()
        return (shortcut + features).relu()


def encoder(widths: Sequence[int], norm: Norm, narrow: bool) -> nn.Sequential:
    """From three channels to `widths[-1]`, at an eighth of the size."""
    layers = nn.Sequential()
    layers.add_module("convnormrelu", conv(3, widths[0], 7, 2, norm).append(nn.ReLU()))
    for number, (inputs, outputs) in enumerate(pairwise(widths[:-1]), 1):
        first = Block(inputs, outputs, min(number, 2), norm, narrow)
        layers.add_module(f"layer{number}", nn.Sequential(first, Block(outputs, outputs, 1, norm, narrow)))
    layers.add_module("conv", nn.Conv2d(widths[-2], widths[-1], 1))
    return layers


class MotionEncoder(nn.Module):
    def __init__(self, matches: Sequence[int], flows: Sequence[int], outputs: int) -> None:
        super().__init__()
        self.convcorr1 = conv(matches[0], matches[1], 1)
        self.convcorr2 = conv(matches[1], matches[2], 3) if len(matches) > 2 else nn.Identity()
        self.convflow1, self.convflow2 = conv(2, flows[0], 7), conv(flows[0], flows[1], 3)
        self.conv = conv(matches[-1] + flows[-1], outputs - 2, 3)

    def forward(self, flow: Tensor, matches: Tensor) -> Tensor:
        both = [self.convcorr2(self.convcorr1(matches).relu()), self.convflow2(self.convflow1(flow).relu())]
        return torch.cat([self.conv(torch.cat(both, 1).relu()).relu(), flow], 1)


class GatedUnit(nn.Module):
    def __init__(self, inputs: int, hidden: int, kernel: tuple[int, int]) -> None:
        super().__init__()
        self.convz, self.convr, self.convq = (nn.Conv2d(hidden + inputs, hidden, kernel, padding="same") for _ in "zrq")

    def forward(self, state: Tensor, news: Tensor) -> Tensor:
        seen = torch.cat([state, news], 1)
        proposal = self.convq(torch.cat([self.convr(seen).sigmoid() * state, news], 1)).tanh()
        return state.lerp(proposal, self.convz(seen).sigmoid())


class Update(nn.Module):
    def __init__(self, motion_encoder: MotionEncoder, units: Sequence[GatedUnit], hidden: int, head: int) -> None:
        super().__init__()
        self.motion_encoder = motion_encoder
        self.recurrent_block = nn.ModuleDict({f"convgru{number}": unit for number, unit in enumerate(units, 1)})
        self.flow_head = nn.Sequential()
        self.flow_head.add_module("conv1", nn.Conv2d(hidden, head, 3, padding=1))
        self.flow_head.add_module("relu", nn.ReLU())
        self.flow_head.add_module("conv2", nn.Conv2d(head, 2, 3, padding=1))

    def forward(self, state: Tensor, context: Tensor, flow: Tensor, matches: Tensor) -> tuple[Tensor, Tensor]:
        news = torch.cat([context, self.motion_encoder(flow, matches)], 1)
        for unit in self.recurrent_block.values():
            state = unit(state, news)
        return state, flow + self.flow_head(state)


def mask_predictor(hidden: int, scale: int) -> nn.Sequential:
    """For each fine pixel, a score for each of the nine coarse vectors around it."""
    layers = nn.Sequential()
    layers.add_module("convrelu", conv(hidden, 256, 3).append(nn.ReLU()))
    layers.add_module("conv", nn.Conv2d(256, 9 * scale**2, 1))
    return layers
