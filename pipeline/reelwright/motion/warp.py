"""Resizing and warping on any device. On the CPU OpenCV or compiled loops do the work."""

from collections.abc import Mapping

import cv2
import torch
from torch import Tensor
from torch.nn import functional

from reelwright.compiled import on_host, twin
from reelwright.motion import loops
from reelwright.stages.picture import Link, Picture, luma_of, to_units
from reelwright.tensor_cache import tensor_cache

Size = tuple[int, int]


def size_of(image: Tensor) -> Size:
    return image.shape[-2], image.shape[-1]


def resize(image: Tensor, size: Size) -> Tensor:
    """(C, H, W) at another size: the mean over each pixel's area when smaller, bilinear when larger."""
    if size_of(image) == size:
        return image
    if size[0] <= image.shape[1] and size[1] <= image.shape[2]:
        return _shrink(image, *size)
    if not on_host(image):
        return functional.interpolate(image[None], size, mode="bilinear")[0]
    result = image.new_empty(len(image), *size)
    for plane, target in zip(image.numpy(), result.numpy(), strict=True):
        cv2.resize(plane, size[::-1], target, interpolation=cv2.INTER_LINEAR)
    return result


def reduced(picture: Picture, plane: int, size: Size) -> Tensor:
    """(1, h, w): one plane in units, at another size."""
    samples, format = picture.planes[plane], picture.format
    if format.floating or format.linear or size == size_of(samples):
        return resize(picture.units(plane)[None], size)
    return to_units(resize_samples(samples, size), format, plane)


def reduced_luma(picture: Picture, size: Size) -> Tensor:
    """(1, h, w) in units."""
    return luma_of(lambda plane: reduced(picture, plane, size), picture.format)


def resize_samples(samples: Tensor, size: Size) -> Tensor:
    """(1, h, w) float32 from (H, W) of any type, without a copy at full size where it shrinks."""
    if size[0] <= samples.shape[0] and size[1] <= samples.shape[1]:
        return _shrink(samples[None], *size)
    return resize(samples[None].float(), size)


@twin(loops.shrink)
def _shrink(image: Tensor, rows: int, columns: int) -> Tensor:
    return _areas(image.shape[1], rows, image.device) @ image.float() @ _areas(image.shape[2], columns, image.device).T


@tensor_cache(64)
def _areas(length: int, reduced: int, device: torch.device) -> Tensor:
    """(reduced, length): each pixel's share in each larger one. torch's own "area" counts part pixels whole."""
    edges = torch.arange(reduced + 1, device=device)[:, None] * (length / reduced)
    return (edges - torch.arange(length, device=device)).clamp(0, 1).diff(dim=0) * (reduced / length)


def resize_flow(flow: Tensor, size: Size) -> Tensor:
    height, width = size_of(flow)
    if (height, width) == size:
        return flow
    return resize(torch.stack([flow[0] * (size[1] / width), flow[1] * (size[0] / height)]), size)


@twin(loops.box_blur)
def box_blur(image: Tensor, radius: int) -> Tensor:
    """The mean over a square around each pixel of (C, H, W), with the edges repeated."""
    side = 2 * radius + 1
    padded = functional.pad(image[None], (radius,) * 4, mode="replicate")
    return functional.avg_pool2d(functional.avg_pool2d(padded, (side, 1), 1), (1, side), 1)[0]


@twin(loops.dilate)
def dilate(image: Tensor, radius: int) -> Tensor:
    """The maximum over a square around each pixel of (C, H, W)."""
    return functional.max_pool2d(image, 2 * radius + 1, 1, radius)


@tensor_cache(8)
def pixel_grid(size: Size, device: torch.device) -> Tensor:
    """(2, H, W): the x and y of every pixel."""
    rows, columns = (torch.arange(length, dtype=torch.float32, device=device) for length in size)
    return torch.stack(torch.meshgrid(columns, rows, indexing="xy"))


@twin(loops.sample)
def sample(image: Tensor, positions: Tensor) -> Tensor:
    """(C, H, W) of any type read bilinearly at the x and y of `positions` (2, h, w), with the edges repeated."""
    height, width = size_of(image)
    grid = torch.stack([(2 * positions[0] + 1) / width - 1, (2 * positions[1] + 1) / height - 1], dim=-1)
    return functional.grid_sample(image[None].float(), grid[None], padding_mode="border", align_corners=False)[0]


@twin(loops.stretch)
def stretch(image: Tensor, rows: int, columns: int, row_step: float, column_step: float) -> Tensor:
    """(C, rows, columns): `image` read bilinearly from its corner on, at these steps of its own pixels."""
    x, y = pixel_grid((rows, columns), image.device) + 0.5
    return sample(image, torch.stack([x * column_step, y * row_step]) - 0.5)


@twin(loops.warp)
def warp(image: Tensor, flow: Tensor) -> Tensor:
    """A neighbour (C, H, W) aligned to the picture that `flow` (2, H, W) starts from."""
    return sample(image, flow + pixel_grid(size_of(flow), flow.device))


def median_flow(flow: Tensor, step: int) -> Tensor:
    """(..., 2, 1, 1): the motion of most of the picture, from vectors this far apart."""
    probes = flow[..., ::step, ::step].flatten(-2).sort().values
    return probes[..., probes.shape[-1] // 2, None, None]


def compose(first: Link, second: Link) -> Link:
    """The link that follows `first`, then `second`."""
    return Link(warp(second.flow, first.flow).add_(first.flow), warp(second.visible, first.flow).mul_(first.visible))


def link_to(window: Mapping[int, Picture], offset: int) -> Link:
    """The link from a window's centre to the picture at `offset`, through those between them."""
    direction = 1 if offset > 0 else -1
    link = None
    for position in range(0, offset, direction):
        step = window[position].to_next if offset > 0 else window[position].to_previous
        if step is None:
            raise ValueError("this stage needs the Motion stage before it")
        link = step if link is None else compose(link, step)
    if link is None:
        raise ValueError("a picture has no link to itself")
    return link


@twin(loops.fill_in)
def fill_in(values: Tensor, trust: Tensor) -> Tensor:
    """`values` (C, H, W) where `trust` (1, H, W) is 1, and spread inward from there where it is 0."""
    return _push_pull(torch.cat([values * trust, trust]))


def _push_pull(weighted: Tensor) -> Tensor:
    total, weight = weighted[:-1], weighted[-1:]
    height, width = size_of(weighted)
    if min(height, width) < 4:
        return (total.sum((1, 2), keepdim=True) / (weight.sum() + 1e-6)).expand_as(total).contiguous()
    halved = resize(weighted[:, : height // 2 * 2, : width // 2 * 2], (height // 2, width // 2))
    # A coarse pixel is fully trusted once half of the pixels under it are.
    coarse = _push_pull(halved / halved[-1:].clamp(min=0.5))
    return torch.addcmul(total, 1 - weight, resize(coarse, (height, width)))
