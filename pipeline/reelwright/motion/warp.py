"""Filtering, resizing and warping of images (..., C, H, W). No result depends on the leading axes."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from reelwright.kernels import filters, host_form
from reelwright.stages.batch import Batch
from reelwright.stages.units import luma_of, movable, to_units
from reelwright.tensor_cache import tensor_cache

Size = tuple[int, int]


def size_of(image: Tensor) -> Size:
    return image.shape[-2], image.shape[-1]


def _planes(image: Tensor) -> Tensor:
    return image.reshape(-1, 1, *size_of(image))


def resize(image: Tensor, size: Size) -> Tensor:
    """In float32, from any type: the mean over each pixel's area when smaller, bilinear when larger."""
    height, width = size_of(image)
    if (height, width) == size:
        return image.float()
    return (_shrink if size[0] <= height and size[1] <= width else _enlarge)(image, *size)


@host_form(filters.enlarge)
def _enlarge(image: Tensor, rows: int, columns: int) -> Tensor:
    large = functional.interpolate(_planes(image).float(), (rows, columns), mode="bilinear")
    return large.view(*image.shape[:-2], rows, columns)


@host_form(filters.shrink)
def _shrink(image: Tensor, rows: int, columns: int) -> Tensor:
    height, width = size_of(image)
    if height % rows == 0 and width % columns == 0:
        small = functional.avg_pool2d(_planes(image).float(), (height // rows, width // columns))
        return small.view(*image.shape[:-2], rows, columns)
    # torch's own "area" counts part pixels whole, and a matrix product would round by the size of the batch.
    for _ in range(2):
        places, shares = _areas(image.shape[-2], rows, image.device)
        first, *others = movable(image)[..., places, :].view(image.dtype).float().unbind(-3)
        total = first * shares[0]
        for other, share in zip(others, shares[1:], strict=True):
            total.addcmul_(other, share)
        image, rows = total.mT, columns
    return image.contiguous()


@tensor_cache(64)
def _areas(length: int, reduced: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """(taps, reduced): the pixels under each larger one, and their shares in it."""
    step = length / reduced
    starts = torch.arange(reduced, dtype=torch.float64) * step
    places = starts.floor() + torch.arange(math.ceil(step) + 1)[:, None]
    shares = ((starts + step).minimum(places + 1) - starts.maximum(places)).clamp_(min=0) / step
    return places.clamp(max=length - 1).long().to(device), shares.float().to(device)[..., None]


def reduced(batch: Batch, plane: int, size: Size) -> Tensor:
    """(T, 1, h, w): one plane in units, at another size."""
    format = batch.format

    def reduce(samples: Tensor) -> Tensor:
        if format.floating or format.linear or size == size_of(samples):
            return resize(to_units(samples, format, plane), size)
        return to_units(resize(samples, size), format, plane)

    return batch.pointwise(reduce, batch.planes[plane][:, None])


def reduced_luma(batch: Batch, size: Size) -> Tensor:
    """(T, 1, h, w) in units."""
    planes = [reduced(batch, plane, size) for plane in range(3 if batch.format.family == "rgb" else 1)]
    return batch.pointwise(lambda *own: luma_of(own.__getitem__, batch.format), *planes) if planes[1:] else planes[0]


def resize_flow(flow: Tensor, size: Size) -> Tensor:
    height, width = size_of(flow)
    if (height, width) == size:
        return flow
    return resize(flow * pair(size[1] / width, size[0] / height, flow.device), size)


@tensor_cache(64)
def pair(x: float, y: float, device: torch.device) -> Tensor:
    """(2, 1, 1), to scale or move flows and positions by."""
    return torch.tensor([x, y], dtype=torch.float32, device=device).view(2, 1, 1)


@host_form(filters.box_blur)
def box_blur(image: Tensor, radius: int) -> Tensor:
    """The mean over a square around each pixel, with the edges repeated."""
    side = 2 * radius + 1
    padded = functional.pad(_planes(image), (radius,) * 4, mode="replicate")
    if radius > 1:
        return functional.avg_pool2d(functional.avg_pool2d(padded, (side, 1), 1), (1, side), 1).view(image.shape)
    return functional.avg_pool2d(padded, side, 1).view(image.shape)


@host_form(filters.dilate)
def dilate(image: Tensor, radius: int) -> Tensor:
    """The maximum over a square around each pixel."""
    return functional.max_pool2d(_planes(image), 2 * radius + 1, 1, radius).view(image.shape)


@tensor_cache(16)
def pixel_grid(size: Size, device: torch.device) -> Tensor:
    """(2, H, W): the x and y of every pixel."""
    rows, columns = (torch.arange(length, dtype=torch.float32, device=device) for length in size)
    return torch.stack(torch.meshgrid(columns, rows, indexing="xy"))


def sample(image: Tensor, positions: Tensor) -> Tensor:
    """`image` of any type read bilinearly at the x and y of `positions` (..., 2, h, w), with the edges repeated."""
    return read(image, as_grid(positions, size_of(image)))


def as_grid(positions: Tensor, size: tuple[float, float]) -> Tensor:
    """For `read`: -1 and 1 are the edges of an image of this size."""
    (height, width), device = size, positions.device
    return torch.addcmul(pair(1 / width - 1, 1 / height - 1, device), positions, pair(2 / width, 2 / height, device))


@host_form(filters.halved_from)
def halved_from(image: Tensor, corner: Tensor) -> Tensor:
    """`image` read bilinearly in the middle of each four pixels, after those are moved by `corner` (..., 2, 1, 1)."""
    height, width = size_of(image)
    return sample(image, 2 * pixel_grid((height // 2, width // 2), image.device) + 0.5 + corner)


@host_form(filters.warp)
def warp(image: Tensor, flow: Tensor) -> Tensor:
    """A neighbour aligned to the picture that `flow` (..., 2, H, W) starts from."""
    height, width = size_of(flow)
    return read(
        image, torch.addcmul(_centres((height, width), flow.device), flow, pair(2 / width, 2 / height, flow.device))
    )


@tensor_cache(16)
def _centres(size: Size, device: torch.device) -> Tensor:
    return (2 * pixel_grid(size, device) + 1) / pair(size[1], size[0], device) - 1


def read(image: Tensor, grid: Tensor) -> Tensor:
    images, grids = image.float().reshape(-1, *image.shape[-3:]), grid.reshape(-1, *grid.shape[-3:]).permute(0, 2, 3, 1)
    found = functional.grid_sample(images, grids, padding_mode="border", align_corners=False)
    return found.view(*image.shape[:-2], *size_of(grid))


@host_form(filters.padded)
def padded(image: Tensor, rows: int, columns: int) -> Tensor:
    """To this size, with the last row and column repeated."""
    margins = 0, columns - image.shape[-1], 0, rows - image.shape[-2]
    return functional.pad(_planes(image), margins, mode="replicate").view(*image.shape[:-2], rows, columns)


def stretch(image: Tensor, rows: int, columns: int, row_step: float, column_step: float) -> Tensor:
    """(..., C, rows, columns): `image` read bilinearly from its corner on, at these steps of its own pixels."""
    if row_step == column_step == 1 and rows >= image.shape[-2] and columns >= image.shape[-1]:
        return padded(image, rows, columns)
    positions = (pixel_grid((rows, columns), image.device) + 0.5) * pair(column_step, row_step, image.device) - 0.5
    return sample(image.reshape(1, -1, *size_of(image)), positions[None]).view(*image.shape[:-2], rows, columns)


def median_flow(flow: Tensor, step: int) -> Tensor:
    """(..., 2, 1, 1): the motion of most of the picture, from vectors this far apart."""
    return ranked(flow[..., ::step, ::step].flatten(-2), 0.5)[..., None, None]


def ranked(values: Tensor, share: float) -> Tensor:
    """The value along the last axis that this share of them lies below."""
    return _at_rank(values, min(int(values.shape[-1] * share), values.shape[-1] - 1))


@host_form(lambda values, rank: np.partition(values, rank)[..., rank].copy())
def _at_rank(values: Tensor, rank: int) -> Tensor:
    return values.kthvalue(rank + 1, -1).values


def fill_in(values: Tensor, trust: Tensor) -> Tensor:
    """`values` where `trust` (..., 1, H, W) is 1, and spread inward from there where it is 0."""
    weighted = values.new_empty(*values.shape[:-3], values.shape[-3] + 1, *size_of(values))
    torch.mul(values, trust, out=weighted[..., :-1, :, :])
    weighted[..., -1:, :, :] = trust
    return _push_pull(weighted)


def _push_pull(weighted: Tensor) -> Tensor:
    total, weight = weighted[..., :-1, :, :], weighted[..., -1:, :, :]
    height, width = size_of(weighted)
    if min(height, width) < 4:
        mean = resize(weighted, (1, 1))
        return (mean[..., :-1, :, :] / (mean[..., -1:, :, :] + 1e-7)).expand_as(total)
    halved = resize(weighted[..., : height // 2 * 2, : width // 2 * 2], (height // 2, width // 2))
    # A coarse pixel is fully trusted once half of the pixels under it are.
    coarse = _push_pull(halved.div_(halved[..., -1:, :, :].clamp(min=0.5)))
    return total.addcmul_(resize(coarse, (height, width)), 1 - weight)
