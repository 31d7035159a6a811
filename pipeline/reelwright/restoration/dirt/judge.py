"""The small network that tells dirt from things that move, and says what to fill it from."""

import json
from collections.abc import Mapping
from itertools import pairwise
from typing import Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from reelwright.restoration.dirt.evidence import OFFSETS
from reelwright.restoration.dirt.overview import OVERVIEW_CHANNELS
from reelwright.restoration.dirt.tiles import MARGIN, PIXEL_CHANNELS, tile_channels, under_tiles

SOURCES = len(OFFSETS) + 1
"""What a fill is mixed from: the four neighbours, then the picture's own surroundings."""
CONTEXT_CHANNELS = 9


def _layer(inputs: int, outputs: int, size: int = 3, stride: int = 1, padding: int = 1) -> nn.Sequential:
    return nn.Sequential(nn.Conv2d(inputs, outputs, size, stride, padding), nn.ReLU(inplace=True))


class _Residual(nn.Module):
    def __init__(self, channels: int) -> None:
        super().__init__()
        self.layer = _layer(channels, channels)

    def forward(self, features: Tensor) -> Tensor:
        return features + self.layer(features)


class Judge(nn.Module):
    """A U-Net over the whole picture's cells finds candidates; a few full-size layers then decide on each pixel."""

    def __init__(self) -> None:
        super().__init__()
        self.ranges: dict[str, Tensor] = {}
        """Of the features, by module. Empty until training has ended."""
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
        judge = cls()
        judge.ranges = {name: torch.tensor(ends) for name, ends in json.loads(metadata.get("ranges", "{}")).items()}
        return judge

    def metadata(self) -> dict[str, str]:
        ranges = {name: ends.double().round(decimals=3).tolist() for name, ends in self.ranges.items()}
        return {"ranges": json.dumps(ranges, separators=(",", ":"))}

    def survey(self, overviews: Tensor) -> Tensor:
        """(N, CONTEXT_CHANNELS, h, w). The first channel is the log odds that a cell holds dirt."""
        levels = [self.entry(overviews.permute(0, 3, 1, 2))]
        for down in self.down:
            levels.append(down(levels[-1]))
        features = levels.pop()
        # How dirty and how restless the whole picture is sets the odds for each mark in it.
        features = self.bottom(features + self.whole(features.mean((2, 3)))[..., None, None])
        for narrow, up in zip(self.narrow[::-1], self.up[::-1], strict=True):
            features = up(levels.pop() + functional.interpolate(narrow(features), scale_factor=2))
        return self.context(features).float()

    def decide(self, aligned: Tensor, context: Tensor, tiles: Tensor) -> tuple[Tensor, Tensor]:
        """For `tiles` with their margins, `aligned` (T, 5, ...), and the survey's `context`:

        the log odds (T, TILE, TILE) that a pixel is dirt, and the verdict (T, TILE, TILE, C) that gives `fill_shares`.
        """
        around = under_tiles(context, tiles)
        verdict = self.close(tile_channels(aligned, around).permute(0, 3, 1, 2)).float().permute(0, 2, 3, 1)
        return verdict[..., 0] + around[:, 0, MARGIN:-MARGIN, MARGIN:-MARGIN], verdict


def fill_shares(verdict: Tensor) -> Tensor:
    """(T, SOURCES, TILE, TILE)."""
    return verdict[..., -SOURCES:].permute(0, 3, 1, 2).contiguous().softmax(1)


def tile_odds(context: Tensor) -> Tensor:
    """(N, rows, columns): the log odds of each tile's likeliest cell, of the four that it has."""
    cells = context[:, -CONTEXT_CHANNELS].contiguous()
    rows = torch.maximum(cells[:, ::2], cells[:, 1::2])
    return torch.maximum(rows[..., ::2], rows[..., 1::2])
