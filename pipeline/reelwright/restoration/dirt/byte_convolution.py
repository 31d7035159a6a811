"""Convolution of 8-bit codes with 8-bit weights, on x86 with AVX2.

With AVX2 alone, products are summed in 16 bits, eight at a time, which halves the multiplications that widening would
take. `whole_weights` scales the weights so that no such sum can overflow, whatever the codes are. AVX-512 VNNI sums in
32 bits, several times as fast, and gives the same numbers.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba import types
from torch import Tensor
from torch.nn import functional

from reelwright.compiled import f32, kernel, twin
from reelwright.lanes import (
    FEATURES,
    LANES,
    WIDE,
    WIDE_TYPE,
    Lanes,
    call_llvm,
    greater,
    instruction,
    load_wide,
    pointer,
    shuffled,
    spread_wide,
    store,
)

# In bytes: the codes that are multiplied in one go, and a register.
GROUP, REGISTER = 16, 4 * WIDE
SHORT_SUMS = WIDE == LANES
# A group's weights for `WIDE` outputs: four registers, and for 16-bit sums a fifth that centres them on zero.
PACKED = (4 + SHORT_SUMS) * REGISTER
# The sizes of two weights side by side, and of the eight in a 16-bit sum, before rounding. Codes go up to 255.
LARGEST_PAIR, LARGEST_SUM = 127, 252


def available() -> bool:
    return "+avx2" in FEATURES


@dataclass(frozen=True)
class Convolution:
    """Without padding. A result is `scales` times the sum plus `bias`, and at least `floor`."""

    weights: Tensor
    """(outputs, side, side, inputs), from `whole_weights`. There are at least `WIDE` outputs."""
    scales: Tensor
    bias: Tensor
    floor: float
    stride: int = 1
    trim: int = 0
    """Pixels at the input's edges that are not read."""
    enlargement: int = 1
    """Each result is repeated this often, each way."""
    rim: int = 0
    """Pixels of the code `zero` around the result, as padding for the next layer."""
    zero: int | None = None
    """None if the result is in floating point."""
    onto: Tensor | None = None
    """(2, outputs): the gain and the offset of the codes that the result is added onto, if it is."""

    def __call__(self, codes: Tensor, onto: Tensor | None = None) -> Tensor:
        """(N, H, W, C). `onto` has the result's shape."""
        return _convolved(codes, self, onto)

    @cached_property
    def packed(self) -> tuple[np.ndarray, np.ndarray]:
        """The weights in the order that they are used, and the rows of scales, bias, gain, offset and centres."""
        groups = _grouped(self.weights.int())
        centres = -(255 * groups.sum(2).sum(-1) // 2) * SHORT_SUMS
        outputs = torch.from_numpy(_run_starts(len(groups), WIDE)[:, None] + np.arange(WIDE))
        registers = groups[outputs].permute(0, 2, 3, 1, 4, 5).flatten(2).to(torch.int8)
        fifth = centres[outputs].transpose(1, 2).flatten(2).to(torch.int16).view(torch.int8)
        onto = torch.zeros(2, len(groups)) if self.onto is None else self.onto
        terms = torch.stack([self.scales, self.bias, *onto, centres.sum((1, 2))])
        return torch.cat([registers, fifth], 2)[..., :PACKED].flatten().numpy(), terms.flatten().numpy()


def whole_weights(weights: Tensor) -> tuple[Tensor, Tensor]:
    """From (outputs, side, side, inputs): whole numbers, and what one of them is worth in each output."""
    sizes = _grouped(weights).abs().sum(-1)
    unit = torch.maximum(sizes.amax((1, 2, 3)) / (LARGEST_PAIR - 1), sizes.sum(2).amax((1, 2)) / LARGEST_SUM) + 1e-12
    return (weights / unit[:, None, None, None]).round(), unit


def _run_starts(length: int, run: int) -> np.ndarray:
    """The last run overlaps the one before, so as to reach nothing beyond."""
    return np.minimum(np.arange(0, length, run), length - run)


def _grouped(weights: Tensor) -> Tensor:
    """(outputs, groups, 4 registers, 2 sums, 2 weights). Where groups overlap, the later has zeros."""
    rows = weights.flatten(2)
    places = torch.from_numpy(_run_starts(rows.shape[2], GROUP)[:, None] + np.arange(GROUP))
    new = places >= torch.arange(len(places))[:, None] * GROUP
    return (rows[:, :, places] * new).reshape(len(weights), -1, 4, 2, 2)


@instruction
def _add_products(_: Any, sums: Any, weights: Any, start: Any, codes: Any, at: Any) -> Any:
    """Adds a group of `codes` times its packed `weights`. The lanes of `sums` hold the bits of whole numbers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        octets, shorts, words = (ir.VectorType(ir.IntType(bits), 8 * REGISTER // bits) for bits in (8, 16, 32))

        def fetch(array: int, offset: int, count: int) -> Any:
            place = builder.add(values[array + 1], values[array + 1].type(offset))
            return builder.load(pointer(context, builder, signature.args[array], values[array], place, count), align=1)

        def factors(register: int) -> tuple[Any, Any]:
            four = builder.bitcast(fetch(3, 4 * register, 4), ir.VectorType(ir.IntType(32), 1))
            repeated = builder.bitcast(shuffled(builder, four, four, [0] * WIDE), octets)
            return repeated, fetch(1, register * REGISTER, REGISTER)

        whole = builder.bitcast(values[0], words)
        if SHORT_SUMS:
            short = builder.bitcast(fetch(1, 4 * REGISTER, REGISTER), shorts)
            for register in range(4):
                short = builder.add(short, call_llvm(builder, "x86.avx2.pmadd.ub.sw", shorts, *factors(register)))
            whole = builder.add(
                whole, call_llvm(builder, "x86.avx2.pmadd.wd", words, short, shorts([1] * shorts.count))
            )
        else:
            for register in range(4):
                # As words, which every version of LLVM takes.
                as_words = (builder.bitcast(factor, words) for factor in factors(register))
                whole = call_llvm(builder, "x86.avx512.vpdpbusd.512", words, whole, *as_words)
        return builder.bitcast(whole, values[0].type)

    return WIDE_TYPE(WIDE_TYPE, weights, types.intp, codes, types.intp), generate


@instruction
def _as_numbers(_: Any, sums: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.sitofp(builder.bitcast(values[0], ir.VectorType(ir.IntType(32), WIDE)), values[0].type)

    return WIDE_TYPE(WIDE_TYPE), generate


@kernel
def _places(
    codes: np.ndarray, shape: tuple[int, int, int, int], stride: int, trim: int, enlargement: int, rim: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each result the flat index of its window, and its own. The last is repeated to fill a block of eight."""
    (count, height, width, inputs), (_, rows, columns, outputs) = codes.shape, shape
    lefts = np.empty(columns - 2 * rim, np.uint32)
    for column in range(len(lefts)):
        lefts[column] = (column // enlargement * stride + trim) * inputs
    size, done = -(-count * (rows - 2 * rim) * len(lefts) // 8) * 8, 0
    starts, places = np.empty(size, np.uint32), np.empty(size, np.uint32)
    for image in range(count):
        for row in range(rows - 2 * rim):
            top = (image * height + row // enlargement * stride + trim) * width * inputs
            first = ((image * rows + row + rim) * columns + rim) * outputs
            for column in range(len(lefts)):
                at = np.uint64(done + column)
                starts[at], places[at] = top + lefts[column], first + column * outputs
            done += len(lefts)
    starts[done:], places[done:] = starts[done - 1], places[done - 1]
    return starts, places


@kernel
def _convolve(
    codes: np.ndarray,
    starts: np.ndarray,
    groups: np.ndarray,
    weights: np.ndarray,
    terms: np.ndarray,
    floor: np.float32,
    onto: np.ndarray,
    places: np.ndarray,
    result: np.ndarray,
) -> None:
    outputs = len(terms) // 5

    def finish(sums: Lanes, output: int, place: int) -> None:
        value = _as_numbers(sums) - load_wide(terms, 4 * outputs + output)
        value = greater(value * load_wide(terms, output) + load_wide(terms, outputs + output), spread_wide(floor))
        if len(onto):
            gain, offset = load_wide(terms, 2 * outputs + output), load_wide(terms, 3 * outputs + output)
            value = value + offset + gain * load_wide(onto, place)
        store(result, place, value)

    for block in range(len(starts) // 8):
        at, to, packed = starts[8 * block :], places[8 * block :], 0
        for first in range(0, outputs, WIDE):
            output = min(first, outputs - WIDE)
            a = b = c = d = e = f = g = h = spread_wide(0)
            for group in groups:
                a = _add_products(a, weights, packed, codes, at[0] + group)
                b = _add_products(b, weights, packed, codes, at[1] + group)
                c = _add_products(c, weights, packed, codes, at[2] + group)
                d = _add_products(d, weights, packed, codes, at[3] + group)
                e = _add_products(e, weights, packed, codes, at[4] + group)
                f = _add_products(f, weights, packed, codes, at[5] + group)
                g = _add_products(g, weights, packed, codes, at[6] + group)
                h = _add_products(h, weights, packed, codes, at[7] + group)
                packed += PACKED
            for pixel, sums in enumerate((a, b, c, d, e, f, g, h)):
                finish(sums, output, to[pixel] + output)


@kernel
def _fill_rim(codes: np.ndarray, rim: int, zero: int) -> None:
    count, height, width, channels = codes.shape
    rows = codes.reshape(count * height, -1)
    for y in range(len(rows)):
        covered = rim if rim <= y % height < height - rim else width
        rows[y, : covered * channels] = rows[y, (width - covered) * channels :] = zero


def _convolved_loops(codes: np.ndarray, layer: Convolution, onto: np.ndarray | None) -> np.ndarray:
    (count, height, width, inputs), (outputs, side), rim = codes.shape, layer.weights.shape[:2], layer.rim
    size = [((length - 2 * layer.trim - side) // layer.stride + 1) * layer.enlargement for length in (height, width)]
    result = np.empty((count, size[0] + 2 * rim, size[1] + 2 * rim, outputs), f32 if layer.zero is None else np.uint8)
    if rim and layer.zero is not None:
        _fill_rim(result, rim, layer.zero)
    starts, places = _places(codes, result.shape, layer.stride, layer.trim, layer.enlargement, rim)
    groups, added = _window_groups(side, width, inputs), codes.ravel()[:0] if onto is None else onto.ravel()
    _convolve(codes.ravel(), starts, groups, *layer.packed, f32(layer.floor), added, places, result.ravel())
    return result


@lru_cache(maxsize=64)
def _window_groups(side: int, width: int, inputs: int) -> np.ndarray:
    return np.add.outer(np.arange(side) * (width * inputs), _run_starts(side * inputs, GROUP)).ravel()


@twin(_convolved_loops)
def _convolved(codes: Tensor, layer: Convolution, onto: Tensor | None) -> Tensor:
    read = functional.pad(codes.permute(0, 3, 1, 2).float(), (-layer.trim,) * 4)
    sums = functional.conv2d(read, layer.weights.permute(0, 3, 1, 2), stride=layer.stride).permute(0, 2, 3, 1)
    values = (sums * layer.scales + layer.bias).clamp_(min=layer.floor)
    values = values.repeat_interleave(layer.enlargement, 1).repeat_interleave(layer.enlargement, 2)
    if onto is not None and layer.onto is not None:
        values += functional.pad(onto, (0, 0, *(-layer.rim,) * 4)) * layer.onto[0] + layer.onto[1]
    if layer.zero is None:
        return values
    return functional.pad(values.clamp_(0, 255).to(torch.uint8), (0, 0, *(layer.rim,) * 4), value=layer.zero)
