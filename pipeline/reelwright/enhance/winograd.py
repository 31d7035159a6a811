"""3×3 convolution on the CPU with a quarter of the multiplications.

This is F(4×4, 3×3) of Lavin and Gray, "Fast Algorithms for Convolutional Neural Networks": a tile of 6×6 inputs is
transformed, mixed over its channels at each of its 36 points, and transformed back to 4×4 results.
"""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from reelwright.compiled import f32, kernel, twin
from reelwright.lanes import LANES, Lanes, greater, load, load_spread, spread, store

SIDE, SPAN, POINTS = 4, 6, 36
# Tiles side by side that are worked together: one sum for each keeps the processor's multipliers busy.
GROUP = 8
_G = torch.tensor([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
_TAPS_TO_POINTS = torch.kron(_G, _G)


def convolve(layer: nn.Conv2d, features: Tensor, rectified: bool = False, onto: Tensor | None = None) -> Tensor:
    """A 3×3 layer that keeps the size, on (N, C, H, W). Its result may be `rectified`, or added `onto` another."""
    fills_lanes = layer.in_channels % LANES == layer.out_channels % LANES == 0
    if torch.is_grad_enabled() or len(features) > 1 or features.dtype != torch.float32 or not fills_lanes:
        return _finished(layer(features), rectified, onto)
    assert layer.bias is not None
    added = features.new_empty(0, 0, 0) if onto is None else onto[0].permute(1, 2, 0)
    result = _convolve(features[0].permute(1, 2, 0), layer.weight.detach(), layer.bias.detach(), rectified, added)
    return result[None].permute(0, 3, 1, 2)


@kernel
def _forward(a: Lanes, b: Lanes, c: Lanes, d: Lanes, e: Lanes, f: Lanes, to: np.ndarray, at: int, step: int) -> None:
    """The paper's Bᵀ on six values."""
    two, four, five = spread(2), spread(4), spread(5)
    even, odd, near_even, near_odd = e - four * c, d - four * b, e - c, two * (d - b)
    store(to, at, four * a - five * c + e)
    store(to, at + step, even + odd)
    store(to, at + 2 * step, even - odd)
    store(to, at + 3 * step, near_even + near_odd)
    store(to, at + 4 * step, near_even - near_odd)
    store(to, at + 5 * step, four * b - five * d + f)


@kernel
def _six(flat: np.ndarray, at: int, step: int) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]:
    a, b, c = load(flat, at), load(flat, at + step), load(flat, at + 2 * step)
    return a, b, c, load(flat, at + 3 * step), load(flat, at + 4 * step), load(flat, at + 5 * step)


@kernel
def _back(a: Lanes, b: Lanes, c: Lanes, d: Lanes, e: Lanes, f: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The paper's Aᵀ on six values."""
    even, odd, far_even, far_odd = b + c, b - c, d + e, d - e
    return a + even + far_even, odd + spread(2) * far_odd, even + spread(4) * far_even, odd + spread(8) * far_odd + f


@kernel
def _to_points(features: np.ndarray, top: int, left: int, patch: np.ndarray, points: np.ndarray) -> None:
    """Fills `points` (POINTS, C / LANES, GROUP, LANES) for the tiles from this corner on. `patch` is room to work."""
    height, width, channels = features.shape
    flat, line, nothing = features.ravel(), (GROUP * SIDE + 2) * channels, spread(0)
    first, last = max(1 - left, 0) * channels, min(width - left + 1, GROUP * SIDE + 2) * channels
    start, step = ((top - 1) * width + left - 1) * channels, width * channels
    for at in range(0, line, LANES):
        a = b = c = d = e = f = nothing
        if first <= at < last:
            a = load(flat, start + at) if top else nothing
            b = load(flat, start + at + step)
            c = load(flat, start + at + 2 * step) if top + 1 < height else nothing
            d = load(flat, start + at + 3 * step) if top + 2 < height else nothing
            e = load(flat, start + at + 4 * step) if top + 3 < height else nothing
            f = load(flat, start + at + 5 * step) if top + 4 < height else nothing
        _forward(a, b, c, d, e, f, patch, at, line)
    for row in range(SPAN):
        for tile in range(GROUP):
            for at in range(0, channels, LANES):
                a, b, c, d, e, f = _six(patch, row * line + tile * SIDE * channels + at, channels)
                _forward(
                    a, b, c, d, e, f, points, (row * SPAN * channels + at) * GROUP + tile * LANES, GROUP * channels
                )


@kernel
def _mix(points: np.ndarray, weights: np.ndarray, inputs: int, outputs: int, mixed: np.ndarray) -> None:
    """Fills `mixed` (POINTS, GROUP, outputs), with `weights` (POINTS, outputs / LANES, inputs, LANES)."""
    for point in range(POINTS):
        for first in range(0, outputs, LANES):
            a = b = c = d = e = f = g = h = spread(0)
            for block in range(0, inputs, LANES):
                for lane in range(LANES):
                    weight = load(weights, (point * outputs + first) * inputs + (block + lane) * LANES)
                    at = (point * inputs + block) * GROUP + lane
                    a = a + weight * load_spread(points, at)
                    b = b + weight * load_spread(points, at + LANES)
                    c = c + weight * load_spread(points, at + 2 * LANES)
                    d = d + weight * load_spread(points, at + 3 * LANES)
                    e = e + weight * load_spread(points, at + 4 * LANES)
                    f = f + weight * load_spread(points, at + 5 * LANES)
                    g = g + weight * load_spread(points, at + 6 * LANES)
                    h = h + weight * load_spread(points, at + 7 * LANES)
            for tile, total in enumerate((a, b, c, d, e, f, g, h)):
                store(mixed, (point * GROUP + tile) * outputs + first, total)


@kernel
def _from_points(
    mixed: np.ndarray, bias: np.ndarray, rectified: bool, onto: np.ndarray, top: int, left: int, result: np.ndarray
) -> None:
    height, width, channels = result.shape
    flat, point = result.ravel(), GROUP * channels
    for at in range(0, SPAN * point, LANES):
        a, b, c, d, e, f = _six(mixed, at, SPAN * point)
        for row, value in enumerate(_back(a, b, c, d, e, f)):
            store(mixed, at + row * SPAN * point, value)
    for row in range(min(SIDE, height - top)):
        for tile in range(GROUP):
            x = left + tile * SIDE
            for channel in range(0, channels, LANES):
                a, b, c, d, e, f = _six(mixed, row * SPAN * point + tile * channels + channel, point)
                for column, found in enumerate(_back(a, b, c, d, e, f)):
                    if x + column < width:
                        at, value = ((top + row) * width + x + column) * channels + channel, found + load(bias, channel)
                        if rectified:
                            value = greater(value, spread(0))
                        store(flat, at, value + load(onto, at) if len(onto) and not rectified else value)


@kernel
def _convolve_tiles(
    features: np.ndarray, weights: np.ndarray, bias: np.ndarray, rectified: bool, onto: np.ndarray
) -> np.ndarray:
    (height, width, inputs), outputs = features.shape, len(bias)
    result, patch = np.empty((height, width, outputs), f32), np.empty(SPAN * (GROUP * SIDE + 2) * inputs, f32)
    points, mixed = np.empty(POINTS * GROUP * inputs, f32), np.empty(POINTS * GROUP * outputs, f32)
    for top in range(0, height, SIDE):
        for left in range(0, width, GROUP * SIDE):
            _to_points(features, top, left, patch, points)
            _mix(points, weights, inputs, outputs, mixed)
            _from_points(mixed, bias, rectified, onto, top, left, result)
    return result


def _convolve_loops(
    features: np.ndarray, taps: np.ndarray, bias: np.ndarray, rectified: bool, onto: np.ndarray
) -> np.ndarray:
    in_lanes = torch.from_numpy(taps).flatten(2).unflatten(0, (-1, LANES)).permute(3, 0, 2, 1).flatten(1)
    return _convolve_tiles(features, (_TAPS_TO_POINTS @ in_lanes).numpy().ravel(), bias, rectified, onto.ravel())


@twin(_convolve_loops)
def _convolve(features: Tensor, taps: Tensor, bias: Tensor, rectified: bool, onto: Tensor) -> Tensor:
    """(H, W, C). `onto` may be empty."""
    result = functional.conv2d(features[None].permute(0, 3, 1, 2), taps, bias, padding=1)[0].permute(1, 2, 0)
    return _finished(result, rectified, onto if len(onto) else None)


def _finished(result: Tensor, rectified: bool, onto: Tensor | None) -> Tensor:
    if rectified:
        return result.relu_()
    return result if onto is None else result.add_(onto)
