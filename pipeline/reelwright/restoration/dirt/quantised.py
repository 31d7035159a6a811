"""The judge in 8-bit integers, which a CPU runs at about twice the speed. Each channel has a step of its own."""

import logging
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from reelwright.compiled import HALF, ZERO, clamp, f32, kernel, twin
from reelwright.restoration.dirt.judge import Judge
from reelwright.restoration.dirt.tiles import tile_channels

log = logging.getLogger(__name__)

# Without VNNI a processor adds two products in 16 bits, which larger weights would overflow.
LARGEST_WEIGHT = 63
# The code of zero, for values of either sign.
MIDDLE = 128
# Over the ranges that training saw. A clipped feature does more harm than a coarse one.
HEADROOM = 1.2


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
        """(N, C, H, W) codes from (N, H, W, C) values."""
        gains = (1 / self.steps).repeat(values.shape[2])
        return _codes(values.reshape(-1, len(gains)), gains, self.zero).view(values.shape).permute(0, 3, 1, 2)


class _Convolution:
    """From codes to codes, or to values if `after` is None."""

    def __init__(self, layer: nn.Module, before: Coding, after: Coding | None) -> None:
        conv = next(module for module in layer.modules() if isinstance(module, nn.Conv2d))
        assert conv.bias is not None and not isinstance(conv.padding, str)
        weight = conv.weight * before.steps[:, None, None]
        unit = weight.abs().amax((1, 2, 3)).clamp(min=1e-12) / LARGEST_WEIGHT
        codes = (weight / unit[:, None, None, None]).round()
        # An offset is quicker in the bias, but padding must still count as zero.
        self._zero = before.zero if any(conv.padding) else 0
        bias = conv.bias - unit * codes.sum((1, 2, 3)) * (before.zero - self._zero)
        steps = after.steps if after else 1
        self._scales, self._bias = unit / steps, bias / steps
        self._offsets = torch.zeros(len(unit), dtype=torch.long)
        self._geometry = list(conv.stride), list(conv.padding), [1, 1], 1
        self._result = (after.zero, None) if after else (0, torch.float32)
        self._activation = "none" if layer is conv else "relu"
        whole = codes.to(torch.int8).contiguous()
        self._weight = torch.ops.onednn.qconv_prepack(whole, self._scales, 1.0, self._zero, *self._geometry, None)

    def __call__(self, codes: Tensor) -> Tensor:
        inputs = codes, 1.0, self._zero, self._weight, self._scales, self._offsets, self._bias
        return torch.ops.onednn.qconv_pointwise(*inputs, *self._geometry, 1.0, *self._result, self._activation, [], "")


class _Sum:
    """Of two pictures of codes. The second may be of half the size."""

    def __init__(self, first: Coding, second: Coding, result: Coding) -> None:
        one, other = first.steps / result.steps, second.steps / result.steps
        self._terms = torch.stack([one, other, result.zero + 0.5 - one * first.zero - other * second.zero])

    def __call__(self, first: Tensor, second: Tensor) -> Tensor:
        return _sum(first[0].permute(1, 2, 0), second[0].permute(1, 2, 0), self._terms)[None].permute(0, 3, 1, 2)


class _Residual:
    def __init__(self, layer: nn.Module, before: Coding, branch: Coding, after: Coding) -> None:
        self._branch, self._sum = _Convolution(layer, before, branch), _Sum(before, branch, after)

    def __call__(self, codes: Tensor) -> Tensor:
        return self._sum(codes, self._branch(codes))


class QuantisedJudge:
    """`Judge.survey` and `Judge.decide`, for one picture on the CPU."""

    def __init__(self, judge: Judge) -> None:
        self._judge, self._codings = judge, {name: Coding.covering(ends) for name, ends in judge.ranges.items()}
        levels = range(len(judge.down))
        self._down = [self._chain("entry")[1:], *(self._chain(f"down.{level}") for level in levels)]
        self._up = [
            (
                self._layer(f"narrow.{level}"),
                _Sum(
                    *(self._codings[name] for name in (f"down.{level} input", f"narrow.{level}", f"up.{level} input"))
                ),
                self._layer(f"up.{level}"),
            )
            for level in reversed(levels)
        ]
        self._bottom, self._context = self._layer("bottom"), self._layer("context", last=True)
        self._close = self._chain("close", last=True)

    def _chain(self, name: str, last: bool = False) -> list[_Convolution | _Residual]:
        count = len(list(self._judge.get_submodule(name).children()))
        return [self._layer(f"{name}.{at}", last and at == count - 1) for at in range(count)]

    def _layer(self, name: str, last: bool = False) -> _Convolution | _Residual:
        module, before, after = self._judge.get_submodule(name), self._codings[f"{name} input"], self._codings[name]
        if f"{name}.layer" in self._codings:
            return _Residual(module, before, self._codings[f"{name}.layer"], after)
        return _Convolution(module, before, None if last else after)

    def survey(self, overviews: Tensor) -> Tensor:
        # The first layer stays in floating point: it weighs small differences between its inputs.
        opening = self._judge.get_submodule("entry.0.0")
        assert isinstance(opening, nn.Conv2d)
        codes = self._codings["entry.0"].encode(functional.linear(overviews, opening.weight.flatten(1), opening.bias))
        skips = []
        for layers in self._down:
            for layer in layers:
                codes = layer(codes)
            skips.append(codes)
        features = skips.pop().permute(0, 2, 3, 1) * self._codings[f"down.{len(skips) - 1}"].steps
        codes = self._bottom(self._codings["bottom input"].encode(features + self._judge.whole(features.mean((1, 2)))))
        for narrow, join, residual in self._up:
            codes = residual(join(skips.pop(), narrow(codes)))
        return self._context(codes)

    def decide(self, aligned: Tensor, context: Tensor) -> tuple[Tensor, Tensor]:
        codes = self._codings["close input"].encode(tile_channels(aligned, context))
        for layer in self._close:
            codes = layer(codes)
        return Judge.read_verdict(codes, context)


AnyJudge = Judge | QuantisedJudge


@lru_cache(maxsize=4)
def quickest(judge: Judge) -> AnyJudge:
    """For the CPU. Integers need the ranges that training notes, and oneDNN's kernels for x86."""
    if not judge.ranges or not torch.backends.cpu.get_cpu_capability().startswith("AVX"):
        return judge
    try:
        quantised = QuantisedJudge(judge)
        quantised.survey(torch.zeros(1, 8, 8, judge.ranges["entry input"].shape[1]))
    except (AttributeError, RuntimeError) as error:  # torch does not promise to keep these operators
        log.debug("The judge runs in floating point: %s", error)
        return judge
    return quantised


@kernel
def _codes_loops(values: np.ndarray, gains: np.ndarray, zero: int) -> np.ndarray:
    result, offset = np.empty(values.shape, np.uint8), f32(zero) + HALF
    for y in range(len(values)):
        line, row = values[y], result[y]
        for x in range(len(gains)):
            row[x] = np.int32(clamp(line[x] * gains[x] + offset, ZERO, f32(255)))
    return result


@twin(_codes_loops)
def _codes(values: Tensor, gains: Tensor, zero: int) -> Tensor:
    return (values * gains + (zero + 0.5)).clamp_(0, 255).to(torch.uint8)


@kernel
def _sum_loops(first: np.ndarray, second: np.ndarray, terms: np.ndarray) -> np.ndarray:
    height, width, channels = first.shape
    result, doubled = np.empty_like(first), np.empty((width, channels), np.uint8)
    repeated, halved = np.empty((3, width * channels), f32), len(second) < height
    for term in range(3):
        for at in range(width * channels):
            repeated[term, at] = terms[term, at % channels]
    one, other, offset = repeated[0], repeated[1], repeated[2]
    for y in range(height):
        if halved and y % 2 == 0:
            for x in range(width):
                source, target = second[y // 2, x // 2], doubled[x]
                for channel in range(channels):
                    target[channel] = source[channel]
        own, added, total = first[y].ravel(), (doubled if halved else second[y]).ravel(), result[y].ravel()
        for at in range(len(total)):
            total[at] = np.int32(
                clamp(f32(own[at]) * one[at] + f32(added[at]) * other[at] + offset[at], ZERO, f32(255))
            )
    return result


@twin(_sum_loops)
def _sum(first: Tensor, second: Tensor, terms: Tensor) -> Tensor:
    """Codes (H, W, C). `terms` (3, C) are the gains of the two, and an offset."""
    factor = len(first) // len(second)
    second = second.repeat_interleave(factor, 0).repeat_interleave(factor, 1)
    return (first * terms[0] + second * terms[1] + terms[2]).clamp_(0, 255).to(torch.uint8)
