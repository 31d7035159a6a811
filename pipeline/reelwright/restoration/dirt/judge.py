"""The small network that tells dirt from things that move, and says what to fill it from."""

from collections.abc import Mapping
from functools import cache
from itertools import pairwise
from typing import Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from reelwright.restoration.dirt.evidence import CELL, MARGIN, OFFSETS, OVERVIEW_CHANNELS, TILE, compand, spike

SOURCES = len(OFFSETS) + 1
"""What a fill is mixed from: the four neighbours, then the picture's own surroundings."""
CONTEXT_CHANNELS = 9
TILE_CELLS = TILE // CELL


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
            _layer(7 + CONTEXT_CHANNELS, 24, padding=0),
            _layer(24, 24, padding=0),
            _layer(24, 16, 1, padding=0),
            nn.Conv2d(16, 1 + SOURCES, 1),
        )
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    @classmethod
    def from_metadata(cls, metadata: Mapping[str, str]) -> Self:
        return cls()

    @staticmethod
    def precision(device: torch.device) -> torch.autocast:
        """bfloat16, which the judge is trained in, where it is twice as fast. Elsewhere it is many times slower."""
        return torch.autocast("cpu", torch.bfloat16, device.type == "cpu" and torch.cpu._is_avx512_bf16_supported())

    def survey(self, overview: Tensor) -> Tensor:
        """(N, CONTEXT_CHANNELS, h, w). The first channel is the log odds that a cell holds dirt."""
        levels = [self.entry(overview.contiguous(memory_format=torch.channels_last))]
        for down in self.down:
            levels.append(down(levels[-1]))
        features = levels.pop()
        # How dirty and how restless the whole picture is sets the odds for each mark in it.
        features = self.bottom(features + self.whole(features.mean((2, 3)))[..., None, None])
        for narrow, up in zip(self.narrow[::-1], self.up[::-1], strict=True):
            features = up(levels.pop() + functional.interpolate(narrow(features), scale_factor=2))
        return self.context(features).float()

    def decide(self, aligned: Tensor, context: Tensor) -> tuple[Tensor, Tensor]:
        """For tiles with their margins, `aligned` (T, 5, ...) and `context` from `under_tiles`:

        the log odds (T, TILE, TILE) that a pixel is dirt, and the shares (T, SOURCES, TILE, TILE) of its fill.
        """
        strong = compand(aligned[:, :1] - aligned[:, 1:])
        own = aligned[:, :1]
        features = torch.cat(
            [own * 3 - 1.5, compand(own - own.mean((2, 3), keepdim=True)), strong, spike(strong, 1), context], 1
        )
        verdict = self.close(features.contiguous(memory_format=torch.channels_last)).float()
        odds = verdict[:, 0] + context[:, 0, MARGIN:-MARGIN, MARGIN:-MARGIN]
        return odds, verdict[:, 1:].contiguous().softmax(1)


def cut_tiles(image: Tensor, tiles: Tensor, side: int, margin: int) -> Tensor:
    """(T, C, ...): the squares of `image` (N, C, H, W) with the flat indices `tiles`, each with a margin."""
    count, channels, height, width = image.shape
    rows, columns = height // side, width // side
    within = torch.arange(-margin, side + margin, device=image.device)
    y = ((tiles // columns % rows * side)[:, None] + within).clamp_(0, height - 1)
    x = ((tiles % columns * side)[:, None] + within).clamp_(0, width - 1)
    flat = ((tiles // (rows * columns) * height)[:, None] + y)[:, :, None] * width + x[:, None, :]
    pixels = image.permute(0, 2, 3, 1).reshape(count * height * width, channels)
    return pixels.index_select(0, flat.flatten()).view(*flat.shape, channels).permute(0, 3, 1, 2)


def under_tiles(cells: Tensor, tiles: Tensor) -> Tensor:
    """Values on the cells (N, C, h, w), enlarged to the pixels of each tile and its margin."""
    around = cut_tiles(cells, tiles, TILE_CELLS, 1).flatten(2).contiguous()
    return (around @ _enlarger(cells.device)).unflatten(2, (TILE + 2 * MARGIN, -1))


@cache
def _enlarger(device: torch.device) -> Tensor:
    """Bilinear enlargement from a tile's cells to its pixels, as a matrix: far quicker on many small pictures."""
    side = TILE_CELLS + 2
    impulses = torch.eye(side * side, device=device).view(1, -1, side, side)
    inner = slice(CELL - MARGIN, MARGIN - CELL)
    return functional.interpolate(impulses, scale_factor=CELL, mode="bilinear")[0, :, inner, inner].flatten(1)


def tile_odds(context: Tensor) -> Tensor:
    """(N, rows, columns): the log odds of each tile's likeliest cell."""
    return functional.max_pool2d(context[:, :1].contiguous(), TILE_CELLS)[:, 0]
