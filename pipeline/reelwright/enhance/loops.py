"""The CPU twins of the resampling in `filters`."""

import numpy as np

from reelwright.compiled import ONE, ZERO, clamp, f32, kernel

# The slope of the cubic kernel at a distance of one pixel, as in torch's bicubic sampling.
SLOPE = f32(-0.75)
# Pixels that repeat a plane's edge, so that no tap needs a check.
RIM = 4


@kernel
def _cubic_taps(shift: np.ndarray, start: np.ndarray, length: int, firsts: np.ndarray, weights: np.ndarray) -> None:
    """For each place `start + shift`, the first of its four pixels, counted from the rim, and their weights (4, n)."""
    low, high = f32(-2), f32(length + 1)
    first, second, third, fourth = weights[0], weights[1], weights[2], weights[3]
    for at in range(len(shift)):
        place = clamp(start[at] + shift[at], low, high)
        whole = np.floor(place)
        past = place - whole
        short = ONE - past
        firsts[at] = min(max(int(whole) + RIM - 1, 0), length + RIM)
        first[at], fourth[at] = SLOPE * past * short * short, SLOPE * short * past * past
        second[at] = ((SLOPE + f32(2)) * past - (SLOPE + f32(3))) * past * past + ONE
        third[at] = ONE - first[at] - second[at] - fourth[at]


@kernel
def sample_cubic(rimmed: np.ndarray, flow: np.ndarray) -> np.ndarray:
    _, height, width = flow.shape
    result, stride = np.empty((len(rimmed), height, width), f32), np.uint64(width + 2 * RIM)
    lefts, tops = np.empty(width, np.uint32), np.empty(width, np.uint32)
    across, down = np.empty((4, width), f32), np.empty((4, width), f32)
    columns, rows = np.arange(width).astype(f32), np.empty(width, f32)
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
    for y in range(height):
        rows[:] = y
        _cubic_taps(flow[0, y], columns, width, lefts, across)
        _cubic_taps(flow[1, y], rows, height, tops, down)
        for plane in range(len(rimmed)):
            flat, row = rimmed[plane].ravel(), result[plane, y]
            for x in range(width):
                at, total = np.uint64(tops[x]) * stride + np.uint64(lefts[x]), ZERO
                a, b, c, d = across[0, x], across[1, x], across[2, x], across[3, x]
                for tap in range(4):
                    total += down[tap, x] * (
                        a * flat[at] + b * flat[at + one] + c * flat[at + two] + d * flat[at + three]
                    )
                    at += stride
                row[x] = total
    return result


@kernel
def sample_features(features: np.ndarray, flow: np.ndarray) -> np.ndarray:
    height, width, channels = features.shape
    result = np.empty_like(features)
    for y in range(height):
        for x in range(width):
            column = clamp(f32(x) + flow[0, y, x], ZERO, f32(width - 1))
            row = clamp(f32(y) + flow[1, y, x], ZERO, f32(height - 1))
            left, top = min(max(int(column), 0), width - 1), min(max(int(row), 0), height - 1)
            right, bottom = min(left + 1, width - 1), min(top + 1, height - 1)
            across, down = column - f32(left), row - f32(top)
            for at in range(channels):
                upper, lower = features[top, left, at], features[bottom, left, at]
                upper += across * (features[top, right, at] - upper)
                lower += across * (features[bottom, right, at] - lower)
                result[y, x, at] = upper + down * (lower - upper)
    return result


@kernel
def _weigh(lines: np.ndarray, step: int, weights: np.ndarray, total: np.ndarray) -> None:
    """Fills `total` with the weighted sum of the runs of flat `lines` that start `step` apart."""
    total[:] = 0
    for tap in range(len(weights)):
        weight, line = weights[tap], lines[tap * step :]
        for at in range(len(total)):
            total[at] += weight * line[at]


@kernel
def interpolate(padded: np.ndarray, phases: np.ndarray) -> np.ndarray:
    scale, taps = phases.shape
    height, width = padded.shape[0] - taps + 1, padded.shape[1] - taps + 1
    wide, line = np.empty((len(padded), width, scale), f32), np.empty(width, f32)
    for y in range(len(padded)):
        for phase in range(scale):
            _weigh(padded[y], 1, phases[phase], line)
            for x in range(width):
                wide[y, x, phase] = line[x]
    result = np.empty((height * scale, width * scale), f32)
    for y in range(height):
        for phase in range(scale):
            _weigh(wide[y:].ravel(), width * scale, phases[phase], result[y * scale + phase])
    return result
