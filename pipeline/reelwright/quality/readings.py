"""What the gauge reads from small pictures. Each holds two planes: the luma before and after."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from reelwright.compiled import HALF, dot, f32, kernel, total, twin
from reelwright.motion.warp import resize, size_of
from reelwright.quality.measures.fidelity import HIGHEST_PSNR

# Flicker is measured in this many regions a side, because it is often uneven.
REGIONS_PER_SIDE = 4
# SSIM is taken over squares of this many samples a side.
SSIM_SIDE = 8


def block_means(images: Tensor, side: int) -> Tensor:
    height, width = (length // side for length in size_of(images))
    return resize(images[:, : height * side, : width * side], (height, width))


@kernel
def _likeness_loops(lumas: np.ndarray) -> np.ndarray:
    (_, height, width), change = lumas.shape, (lumas[0] - lumas[1]).ravel()
    side, ssim = min(SSIM_SIDE, height, width), 0.0
    for top in range(0, height - side + 1, side):
        sums = np.zeros((4, width), f32)
        for y in range(top, top + side):
            a, b = lumas[0, y], lumas[1, y]
            for x in range(width):
                sums[0, x] += a[x]
                sums[1, x] += b[x]
                sums[2, x] += a[x] * a[x] + b[x] * b[x]
                sums[3, x] += (a[x] - b[x]) * (a[x] - b[x])
        for left in range(0, width - side + 1, side):
            before = after = squares = changes = 0.0
            for x in range(left, left + side):
                before, after = before + sums[0, x], after + sums[1, x]
                squares, changes = squares + sums[2, x], changes + sums[3, x]
            brightness, shift = (before**2 + after**2) / side**4, (before - after) ** 2 / side**4
            contrast = squares / side**2 - brightness + 0.03**2
            ssim += (1 - shift / (brightness + 0.01**2)) * (1 - (changes / side**2 - shift) / contrast)
    error = dot(change, change) / len(change)
    psnr = -10 * np.log10(error) if error > 10 ** (-HIGHEST_PSNR / 10) else HIGHEST_PSNR
    return np.array([psnr, ssim / (height // side * (width // side))], f32)


@twin(_likeness_loops)
def likeness(lumas: Tensor) -> Tensor:
    """PSNR, and the SSIM of Wang et al., of the second picture against the first."""
    change = (lumas[0] - lumas[1]).square_()[None]
    psnr = change.mean().log10().mul_(-10).clamp_(max=HIGHEST_PSNR)
    side = min(SSIM_SIDE, *size_of(lumas))
    before, after = block_means(lumas, side)
    squares, changes = block_means(lumas.square(), side).sum(0), block_means(change, side)[0]
    brightness, shift = before.square() + after.square(), (before - after).square_()
    ssim = (1 - shift / (brightness + 0.01**2)) * (1 - (changes - shift) / (squares - brightness + 0.03**2))
    return torch.stack([psnr, ssim.mean()])


def _steadiness_loops(
    current: np.ndarray, near: tuple[np.ndarray, ...], aligned: tuple[np.ndarray, ...], visible: tuple[np.ndarray, ...]
) -> np.ndarray:
    scale = 1.5**-0.5 if near[1:] else 2**-0.5
    return _readings(current, near[0] + near[-1], aligned[0], aligned[-1], visible[0][0], visible[-1][0], f32(scale))


@kernel
def _readings(
    current: np.ndarray,
    around: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
    first_seen: np.ndarray,
    last_seen: np.ndarray,
    scale: np.float32,
) -> np.ndarray:
    result, jumps, both = np.empty(10, f32), np.empty_like(first_seen), np.empty_like(first_seen)
    (height, width), count = both.shape, both.size
    for side in range(2):
        own = current[side]
        brightness, spread, error, seen, rough = total(own.ravel()) / f32(count), 0.0, 0.0, 0.0, 0.0
        for y in range(height):
            for x in range(width):
                both[y, x] = first_seen[y, x] * last_seen[y, x]
                jumps[y, x] = (own[y, x] - HALF * (first[side, y, x] + last[side, y, x])) * scale * both[y, x]
                spread += (own[y, x] - brightness) ** 2
                error += (own[y, x] - first[side, y, x]) ** 2 * first_seen[y, x]
                seen += first_seen[y, x]
                rough += ((own[y, x] - HALF * around[side, y, x]) * scale) ** 2
        result[side], result[2 + side] = brightness, np.sqrt(spread / count)
        result[4 + side] = _regional_size(jumps) / max(_regional_size(both), 1e-6)
        result[6 + side], result[8 + side] = error / max(seen, 1e-6 * count), rough / count
    return result


@kernel
def _regional_size(image: np.ndarray) -> float:
    (height, width), parts, sizes = image.shape, REGIONS_PER_SIDE, 0.0
    for row in range(parts):
        for column in range(parts):
            top, bottom = row * height // parts, -(-(row + 1) * height // parts)
            left, right, summed = column * width // parts, -(-(column + 1) * width // parts), 0.0
            for y in range(top, bottom):
                summed += float(total(image[y, left:right]))
            sizes += abs(summed) / ((bottom - top) * (right - left))
    return sizes / parts**2


@twin(_steadiness_loops)
def steadiness(
    current: Tensor, near: tuple[Tensor, ...], aligned: tuple[Tensor, ...], visible: tuple[Tensor, ...]
) -> Tensor:
    """Brightness, contrast, flicker, OFE1 and roughness, from one or two neighbours, as they are and `aligned`."""
    brightness = current.mean((1, 2))
    contrast = (current - brightness[:, None, None]).square_().mean((1, 2)).sqrt_()
    flicker, ofe1 = _flicker(current, aligned, visible[0] * visible[-1]), _ofe1(current, aligned[0], visible[0])
    return torch.cat([brightness, contrast, flicker, ofe1, _high_pass(current, near).square_().mean((1, 2))])


def _high_pass(current: Tensor, neighbours: tuple[Tensor, ...]) -> Tensor:
    """The departure from the neighbours' mean, which a fade has none of, scaled to keep the size of random flicker."""
    if len(neighbours) == 1:
        return (current - neighbours[0]).mul_(2**-0.5)
    return current.sub(neighbours[0] + neighbours[1], alpha=0.5).mul_(1.5**-0.5)


def _flicker(current: Tensor, aligned: tuple[Tensor, ...], visible: Tensor) -> Tensor:
    """The mean size of a region's brightness jump, each region weighted by how much of it could be followed."""
    jumps = _high_pass(current, aligned).mul_(visible)
    regions = functional.adaptive_avg_pool2d(torch.cat([jumps, visible]), REGIONS_PER_SIDE).abs_().mean((1, 2))
    return regions[:2] / regions[2].clamp_min(1e-6)


def _ofe1(current: Tensor, previous: Tensor, visible: Tensor) -> Tensor:
    """One term of OFE1 (Fulari et al., section 4.3): the mean squared error left after alignment."""
    return (current - previous).square_().mul_(visible).mean((1, 2)) / visible.mean().clamp_min(1e-6)
