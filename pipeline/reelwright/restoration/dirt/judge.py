"""The small network that says which pixels look like dirt, and what to fill them from."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from reelwright.motion.warp import box_blur, resize, size_of
from reelwright.restoration.dirt.alignment import spike
from reelwright.restoration.dirt.evidence import OFFSETS
from reelwright.restoration.dirt.tiles import MARGIN

SOURCES = len(OFFSETS) + 1
"""What a fill is mixed from: the four neighbours, then the picture's own surroundings."""
OVERVIEW_CHANNELS, CONTEXT_CHANNELS, PIXEL_CHANNELS = 36, 9, 7
# In units. Smaller differences keep their proportions, and larger ones grow as their root.
KNEE = 0.01
# A channel is taken for dead if its bias lies this many norms of its weights below zero. Those seen to fire are
# within one.
DEAD = 3


def _layer(inputs: int, outputs: int, size: int = 3, stride: int = 1, padding: int = 1) -> nn.Sequential:
    return nn.Sequential(nn.Conv2d(inputs, outputs, size, stride, padding), nn.ReLU(inplace=True))


def _mixed(layer: nn.Module, features: Tensor, channels_last: bool = False) -> Tensor:
    """A convolution of size 1 as a matrix product, which reads either layout and writes the one that is asked for."""
    (weight, bias), pixels = layer.parameters(), features.flatten(2)
    matrix = weight.flatten(1).expand(len(pixels), -1, -1)
    mixed = bias.baddbmm(pixels.mT, matrix.mT).mT if channels_last else bias[:, None].baddbmm(matrix, pixels)
    return mixed.unflatten(2, features.shape[2:])


def _with_doubled(fine: Tensor, coarse: Tensor) -> Tensor:
    """The sum, with each `coarse` pixel on four. Both have their channels last. `fine` is used up, unless training."""
    rows, doubled = fine.movedim(1, 3).flatten(2).unflatten(1, (-1, 2)), torch.cat([coarse.movedim(1, 3)] * 2, 3)
    rows = (torch.add if fine.requires_grad else Tensor.add_)(rows, doubled.flatten(2)[:, :, None])
    return rows.view(fine.movedim(1, 3).shape).movedim(3, 1)


class _Residual(nn.Module):
    """Training leaves most channels of the deep layers dead, so a loaded one works out only the `living`.

    It then adds them to its input in place.
    """

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.layer = _layer(channels, channels)
        for name in ("living", "weight", "bias"):
            self.register_buffer(name, None, persistent=False)
        self.register_load_state_dict_post_hook(_Residual._find_living)

    def _find_living(self, _: object) -> None:
        weight, bias = (parameter.detach() for parameter in self.layer.parameters())
        living = (bias > -DEAD * weight.flatten(1).norm(dim=1)).nonzero()[:, 0]
        if 0 < len(living) <= len(bias) // 2:
            self.living, self.weight, self.bias = living, weight[living], bias[living]

    def forward(self, features: Tensor) -> Tensor:
        if self.training or self.living is None:
            found = self.layer(features)
            return found + features if found.requires_grad else found.add_(features)
        found = functional.conv2d(features, self.weight, self.bias, padding=1).relu_()
        return features.index_add_(1, self.living, found)


class Judge(nn.Module):
    """A U-Net over the whole picture's cells finds candidates; a few full-size layers then decide on each pixel."""

    def __init__(self) -> None:
        super().__init__()
        widths = 16, 32, 48, 64
        self.entry = nn.Sequential(_layer(OVERVIEW_CHANNELS, 32, 1, padding=0), _layer(32, widths[0], 1, padding=0))
        self.entry.append(_Residual(widths[0]))
        steps = list(pairwise(widths))
        down = [nn.Sequential(_layer(a, b, 2, 2, 0), _Residual(b)) for a, b in steps]
        self.down = nn.ModuleList(down)
        self.whole = nn.Sequential(nn.Linear(widths[-1], 32), nn.ReLU(), nn.Linear(32, widths[-1]))
        self.bottom = _Residual(widths[-1])
        self.narrow = nn.ModuleList(nn.Conv2d(b, a, 1) for a, b in steps)
        self.up = nn.ModuleList(_Residual(a) for a, _ in steps)
        down[1].append(_Residual(widths[2]))
        self.context = nn.Conv2d(widths[0], CONTEXT_CHANNELS, 1)
        self.close = nn.Sequential(
            _layer(PIXEL_CHANNELS + CONTEXT_CHANNELS, 24, padding=0),
            _layer(24, 24, padding=0),
            _layer(24, 16, 1, padding=0),
            nn.Conv2d(16, 1 + SOURCES, 1),
        )
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    @classmethod
    def from_metadata(cls, metadata: Mapping[str, str]) -> Self:
        return cls()

    def survey(self, overviews: Tensor) -> Tensor:
        """(N, CONTEXT_CHANNELS, h, w). The first channel is the log odds that a cell holds dirt."""
        levels = [self.entry[2](_mixed(self.entry[1], _mixed(self.entry[0], overviews).relu_(), True).relu_())]
        for down in self.down:
            levels.append(down(levels[-1]))
        features = levels.pop()
        # How dirty and how restless the whole picture is sets the odds for each mark in it.
        features = self.bottom(features + self.whole(features.mean((2, 3)))[..., None, None])
        for narrow, up in zip(self.narrow[::-1], self.up[::-1], strict=True):
            features = up(_with_doubled(levels.pop(), _mixed(narrow, features, True)))
        return _mixed(self.context, features).float()

    def decide(self, aligned: Tensor, around: Tensor) -> tuple[Tensor, Tensor]:
        """For N tiles with their margins, `aligned` (N, 5, ...), and what the survey saw `around` them:

        the log odds (N, TILE, TILE) that a pixel is dirt, and the shares (N, SOURCES, TILE, TILE) of its fill.
        """
        own = aligned[:, :1]
        strong = compand(own - aligned[:, 1:])
        channels = [own * 3 - 1.5, compand(own - own.mean((2, 3), keepdim=True)), strong, spike(strong), around]
        verdict = self.close(torch.cat(channels, 1).contiguous(memory_format=torch.channels_last)).contiguous()
        return verdict[:, 0] + around[:, 0, MARGIN:-MARGIN, MARGIN:-MARGIN], verdict[:, 1:].softmax(1)


def overview(half: Tensor, differences: Tensor, visible: Tensor) -> Tensor:
    """(T, OVERVIEW_CHANNELS, h, w), from those parts of `Evidence`. Each cell's four half-size pixels are channels."""
    strong, (rows, columns) = compand(differences), size_of(visible)
    result = half.new_empty(len(half), OVERVIEW_CHANNELS, rows, columns)
    fine = half * 3 - 1.5, compand(half - box_blur(half, 1)), strong, spike(strong)
    places = result[:, :28].unflatten(1, (7, 2, 2)).split([part.shape[1] for part in fine], 1)
    for place, part in zip(places, fine, strict=True):
        place.copy_(part.view(len(half), -1, rows, 2, columns, 2).permute(0, 1, 3, 5, 2, 4))
    result[:, 28:32], result[:, 32:] = resize(strong.abs_(), (rows, columns)), visible
    return result


def compand(differences: Tensor) -> Tensor:
    """Gives faint stains and opaque blotches sizes that one network can weigh."""
    return differences.abs().add_(KNEE).rsqrt_().mul_(differences).mul_(3)
