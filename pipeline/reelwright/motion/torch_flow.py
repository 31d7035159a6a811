"""A dense flow back end in pure torch: batched, of fixed shape, and never waiting for its device.

It goes from coarse to fine. On each level every pixel first tries its neighbours' vectors, as in PatchMatch, which
carries large motion up to the edge of a thing. Lucas-Kanade steps then bring the vectors to a fraction of a pixel.
"""

import torch
from torch import Tensor
from torch.nn import functional

from reelwright.motion.warp import pixel_grid, size_of

# In pixels of a level: the least side of the coarsest, the side below which a level is searched, and how far.
SMALLEST_SIDE, SEARCHED_SIDE, SEARCH = 12, 48, 2
# How far away the neighbours are whose vectors a pixel tries.
NEIGHBOURS = (3, 8)
SEARCH_RADIUS, MATCH_RADIUS, FIT_RADIUS = 3, 4, 4
FIT_STEPS = 2
# In the guide's units. Pixels that differ by more count for less in a fit: they are dirt, or covered up.
OUTLIER = 0.25
# A squared gradient. Where the picture's own is smaller, a vector follows those around it.
STIFFNESS = 2e-4
# In the guide's units: another vector has to match better by this much, or grain would choose in plain areas.
SWITCHING_COST = 0.004


class TorchFlow:
    def __call__(self, first: Tensor, second: Tensor) -> Tensor:
        levels = [(first, second)]
        while min(size_of(levels[-1][0])) >= 2 * SMALLEST_SIDE:
            levels.append((_halved(levels[-1][0]), _halved(levels[-1][1])))
        flow = torch.zeros_like(levels[-1][0]).repeat(1, 2, 1, 1)
        for own, other in reversed(levels):
            flow = _resized(flow, size_of(own))
            if min(size_of(own)) < SEARCHED_SIDE:
                flow = _best(own, other, _nearby(flow), SEARCH_RADIUS)
            flow = _best(own, other, _neighbours(flow, NEIGHBOURS), MATCH_RADIUS)
            for _ in range(FIT_STEPS):
                flow = _fitted(own, other, flow)
        return flow


def _halved(images: Tensor) -> Tensor:
    height, width = size_of(images)
    return functional.interpolate(images, (-(-height // 2), -(-width // 2)), mode="bilinear", antialias=True)


def _resized(flow: Tensor, size: tuple[int, int]) -> Tensor:
    height, width = size_of(flow)
    scaled = torch.stack([flow[:, 0] * (size[1] / width), flow[:, 1] * (size[0] / height)], dim=1)
    return functional.interpolate(scaled, size, mode="bilinear")


def _local_mean(images: Tensor, radius: int) -> Tensor:
    """Sums of shifted views, which are several times as fast on a CPU as pooling."""
    height, width = size_of(images)
    padded = functional.pad(images, (radius,) * 4, mode="replicate")
    rows = padded[:, :, :height] + padded[:, :, 1 : 1 + height]
    for first in range(2, 2 * radius + 1):
        rows += padded[:, :, first : first + height]
    total = rows[..., :width] + rows[..., 1 : 1 + width]
    for first in range(2, 2 * radius + 1):
        total += rows[..., first : first + width]
    return total.div_((2 * radius + 1) ** 2)


def _warped(images: Tensor, flows: Tensor) -> Tensor:
    """(N, K, h, w): the images (N, 1, h, w) along each of K flows (N, K, 2, h, w)."""
    count, choices, _, height, width = flows.shape
    x, y = (flows + pixel_grid((height, width), flows.device)).unbind(2)
    grid = torch.stack([(2 * x + 1) / width - 1, (2 * y + 1) / height - 1], dim=-1).flatten(1, 2)
    warped = functional.grid_sample(images, grid, padding_mode="border", align_corners=False)
    return warped.view(count, choices, height, width)


def _best(own: Tensor, other: Tensor, flows: Tensor, radius: int) -> Tensor:
    """For each pixel, the one of the flows (N, K, 2, h, w) that matches best around it. The first is preferred."""
    costs = _local_mean((_warped(other, flows) - own).abs_(), radius)
    costs[:, 0] -= SWITCHING_COST
    choice = costs.min(dim=1).indices[:, None, None]
    return flows.gather(1, choice.expand(-1, 1, 2, -1, -1))[:, 0]


def _nearby(flow: Tensor) -> Tensor:
    side = 2 * SEARCH + 1
    shifts = (pixel_grid((side, side), flow.device) - SEARCH).flatten(1).T.roll(-(side**2 // 2), dims=0)
    return flow[:, None] + shifts[:, :, None, None]


def _neighbours(flow: Tensor, distances: tuple[int, ...]) -> Tensor:
    (height, width), far = size_of(flow), max(distances)
    padded = functional.pad(flow, (far,) * 4, mode="replicate")
    offsets = [(0, 0), *(way for step in distances for way in ((step, 0), (-step, 0), (0, step), (0, -step)))]
    return torch.stack([padded[:, :, far + y : far + y + height, far + x : far + x + width] for y, x in offsets], dim=1)


def _fitted(own: Tensor, other: Tensor, flow: Tensor) -> Tensor:
    """The one vector that best explains each window, with every pixel in it linearised about its own vector."""
    aligned = _warped(other, flow[:, None])
    mean = functional.pad(own + aligned, (1,) * 4, mode="replicate") / 4
    dx, dy = mean[:, :, 1:-1, 2:] - mean[:, :, 1:-1, :-2], mean[:, :, 2:, 1:-1] - mean[:, :, :-2, 1:-1]
    difference = own - aligned
    weight = 1 / (1 + (difference / OUTLIER).square())
    u, v = flow.split(1, dim=1)
    target = dx * u + dy * v + difference
    across, down = weight * dx, weight * dy
    products = [across * dx, across * dy, down * dy, across * target + STIFFNESS * u, down * target + STIFFNESS * v]
    xx, xy, yy, x, y = _local_mean(torch.cat(products, dim=1), FIT_RADIUS).split(1, dim=1)
    xx, yy = xx + STIFFNESS, yy + STIFFNESS
    return torch.cat([yy * x - xy * y, xx * y - xy * x], dim=1) / (xx * yy - xy * xy)
