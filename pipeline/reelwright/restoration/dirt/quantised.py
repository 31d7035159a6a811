"""The judge in 8-bit integers, which a CPU runs several times as fast. Each channel has a step of its own."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from reelwright.compiled import kernel, twin
from reelwright.lanes import WIDE, load_spread_wide, load_wide, store
from reelwright.restoration.dirt import byte_convolution
from reelwright.restoration.dirt.byte_convolution import Convolution, whole_weights
from reelwright.restoration.dirt.judge import SOURCES, Judge
from reelwright.restoration.dirt.tile_codes import CHANNELS, tile_codes

# The code of zero, for values of either sign.
MIDDLE = 128
# Over the ranges that training saw. A clipped feature does more harm than a coarse one.
HEADROOM = 1.2
UNBOUNDED = -1e30


@dataclass(frozen=True)
class Coding:
    steps: Tensor
    zero: int

    @classmethod
    def covering(cls, extremes: Tensor) -> "Coding":
        """`extremes` (2, C) are the least and the greatest value of every channel."""
        below, above = HEADROOM * (-extremes[0]).clamp(min=0), HEADROOM * extremes[1].clamp(min=1e-2)
        if not below.any():
            return cls(above / 255, 0)
        zero = int((255 * below.sum() / (below + above).sum()).clamp(16, MIDDLE))
        return cls(torch.maximum(below / zero, above / (255 - zero)), zero)

    def encode(self, values: Tensor) -> Tensor:
        """Of (N, H, W, C), with a rim."""
        codes = (values / self.steps + (self.zero + 0.5)).clamp_(0, 255).to(torch.uint8)
        return functional.pad(codes, (0, 0, 1, 1, 1, 1), value=self.zero)


def _convolution(
    layer: nn.Module, before: Coding, after: Coding | None, rim: int, onto: Coding | None = None, enlargement: int = 1
) -> Convolution:
    """From codes to codes, or to values if `after` is None. Pictures of codes have this `rim`."""
    conv = next(module for module in layer.modules() if isinstance(module, nn.Conv2d))
    assert conv.bias is not None and not isinstance(conv.padding, str)
    spare = max(CHANNELS - conv.out_channels, 0)
    # Spare outputs come first, which is where `tile_codes` puts the pixels' own channels.
    weights, unit = whole_weights(functional.pad(conv.weight.permute(0, 2, 3, 1) * before.steps, (0,) * 6 + (spare, 0)))
    bias = functional.pad(conv.bias, (spare, 0)) - unit * weights.sum((1, 2, 3)) * before.zero
    steps, offset = (after.steps, after.zero + 0.5) if after else (1, 0)
    return Convolution(
        weights,
        unit / steps,
        bias / steps + offset,
        floor=UNBOUNDED if layer is conv else offset,
        stride=conv.stride[0],
        trim=rim - conv.padding[0],
        enlargement=enlargement,
        rim=rim if after else 0,
        zero=after.zero if after else None,
        onto=torch.stack([onto.steps, -onto.zero * onto.steps]) / steps if onto else None,
    )


def _through(layers: list[Convolution], codes: Tensor) -> Tensor:
    for layer in layers:
        codes = layer(codes, None if layer.onto is None else codes)
    return codes


class QuantisedJudge:
    """`Judge.survey` and `Judge.decide`, for one picture on the CPU."""

    def __init__(self, judge: Judge) -> None:
        self._judge, self._codings = judge, {name: Coding.covering(ends) for name, ends in judge.ranges.items()}
        levels = range(len(judge.down))
        # The first layer stays in floating point: it weighs small differences between its inputs.
        opening, steps = judge.get_submodule("entry.0.0"), self._codings["entry.0"].steps
        assert isinstance(opening, nn.Conv2d) and opening.bias is not None
        self._opening = torch.cat([opening.weight.flatten(1).T / steps, opening.bias[None] / steps + 0.5])
        self._down = [self._chain("entry", 1)[1:], *(self._chain(f"down.{level}", 1) for level in levels)]
        self._up = [(self._joining(level), self._layer(f"up.{level}", 1)) for level in reversed(levels)]
        self._bottom, self._context = self._layer("bottom", 1), self._layer("context", 1, last=True)
        self._close = self._chain("close", 0, last=True)

    def _chain(self, name: str, rim: int, last: bool = False) -> list[Convolution]:
        count = len(list(self._judge.get_submodule(name).children()))
        return [self._layer(f"{name}.{at}", rim, last and at == count - 1) for at in range(count)]

    def _layer(self, name: str, rim: int, last: bool = False) -> Convolution:
        before, after = self._codings[f"{name} input"], None if last else self._codings[name]
        residual = f"{name}.layer" in self._codings
        return _convolution(self._judge.get_submodule(name), before, after, rim, before if residual else None)

    def _joining(self, level: int) -> Convolution:
        """Narrows and enlarges the level below, and adds it onto what this level held on the way down."""
        before, skip, after = (self._codings[f"{name}.{level} input"] for name in ("narrow", "down", "up"))
        return _convolution(self._judge.narrow[level], before, after, 1, skip, enlargement=2)

    def survey(self, overviews: Tensor) -> Tensor:
        """With spare channels before the `CONTEXT_CHANNELS`."""
        codes, skips = _opened(overviews[0], self._opening)[None], []
        for layers in self._down:
            skips.append(codes := _through(layers, codes))
        features = skips.pop()[:, 1:-1, 1:-1] * self._codings[f"down.{len(skips) - 1}"].steps
        codes = self._codings["bottom input"].encode(features + self._judge.whole(features.mean((1, 2))))
        codes = _through([self._bottom], codes)
        for join, residual in self._up:
            codes = _through([residual], join(codes, skips.pop()))
        return self._context(codes).permute(0, 3, 1, 2)

    def decide(self, aligned: Tensor, context: Tensor, tiles: Tensor) -> tuple[Tensor, Tensor]:
        coding = self._codings["close input"]
        codes, prior = tile_codes(aligned, context[0].permute(1, 2, 0), tiles, 1 / coding.steps, coding.zero)
        verdict = _through(self._close, codes)
        return prior.add_(verdict[..., -1 - SOURCES]), verdict


AnyJudge = Judge | QuantisedJudge


@lru_cache(maxsize=4)
def quickest(judge: Judge) -> AnyJudge:
    """For the CPU. Integers need the ranges that training notes, and AVX2."""
    return QuantisedJudge(judge) if judge.ranges and byte_convolution.available() else judge


@kernel
def _opened_loops(overview: np.ndarray, layer: np.ndarray) -> np.ndarray:
    (rows, columns, inputs), outputs = overview.shape, layer.shape[1]
    result = np.zeros((rows + 2, columns + 2, outputs), np.uint8)
    values, weights, codes = overview.ravel(), layer.ravel(), result.ravel()
    for row in range(rows):
        for column in range(0, columns, 4):
            cell, place = (row * columns + column) * inputs, ((row + 1) * (columns + 2) + column + 1) * outputs
            for first in range(0, outputs, 2 * WIDE):
                a = b = c = d = load_wide(weights, inputs * outputs + first)
                e = f = g = h = load_wide(weights, inputs * outputs + first + WIDE)
                for at in range(inputs):
                    one, other = (
                        load_wide(weights, at * outputs + first),
                        load_wide(weights, at * outputs + first + WIDE),
                    )
                    p, q = load_spread_wide(values, cell + at), load_spread_wide(values, cell + at + inputs)
                    r, s = (
                        load_spread_wide(values, cell + at + 2 * inputs),
                        load_spread_wide(values, cell + at + 3 * inputs),
                    )
                    a, b, c, d = a + one * p, b + one * q, c + one * r, d + one * s
                    e, f, g, h = e + other * p, f + other * q, g + other * r, h + other * s
                for step, (low, high) in enumerate(((a, e), (b, f), (c, g), (d, h))):
                    store(codes, place + step * outputs + first, low)
                    store(codes, place + step * outputs + first + WIDE, high)
    return result


@twin(_opened_loops)
def _opened(overview: Tensor, layer: Tensor) -> Tensor:
    """The first layer's codes, with a rim. `layer` has a row for each input, and then the bias."""
    return functional.pad((overview @ layer[:-1] + layer[-1]).clamp_(0, 255).to(torch.uint8), (0, 0, 1, 1, 1, 1))
