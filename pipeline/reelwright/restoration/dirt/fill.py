"""Replacing the pixels that were judged dirty, in every plane, with grain to match."""

from collections.abc import Sequence
from functools import lru_cache

import cv2
import numpy as np
import torch
from torch import Tensor

from reelwright.compiled import f32, kernel, on_host, twin
from reelwright.motion.warp import Size, fill_in, pixel_grid, reduced, resize_samples, sample, size_of
from reelwright.picture import Picture, from_units, select_samples, to_units
from reelwright.restoration.dirt import fill_loops
from reelwright.restoration.dirt.evidence import Evidence, candidates, rescale

# In pixels, x and y. A fill borrows its grain from this far away, beyond most marks.
GRAIN_SHIFT = (37, 23)
# What a picture differs by from its neighbours holds their grain too, and the fill has kept some.
GRAIN_SHARE = 0.75
# In median differences, which are free of motion and dirt. A larger one, of over three deviations, is no grain.
GRAIN_LIMIT = 4.5
GRAIN_PROBES = (24, 32)
# A sample is replaced if the mask, at the size of its plane, covers this much of it.
COVERED = 0.2
# Filled at a time on the CPU. Each needs about a kilobyte meanwhile, and a blotch at 4K can have a million.
MOST_PIXELS = 20_000


def surroundings(image: Tensor, mask: Tensor) -> Tensor:
    """`image` (C, h, w) with what lies under `mask` spread inward from around it."""
    return fill_in(image, (1 - 8 * resize_samples(mask[0], size_of(image))).clamp_(min=0))


def repair(evidence: Evidence, mask: Tensor, shares: Tensor) -> Picture:
    """Fill the ones of `mask` (1, H, W) in the proportions `shares` (SOURCES, ...). Both are at the judged size."""
    picture = evidence.centre.picture
    sizes = [size_of(plane) for plane in picture.planes[: picture.format.colour_planes]]
    masks = {size: _mask_at(mask, size) for size in dict.fromkeys(sizes)}
    for size, own in masks.items():
        planes, pixels = [plane for plane, other in enumerate(sizes) if other == size], candidates(own)
        if len(pixels):
            y = pixels // size[1]
            positions = torch.stack([pixels - y * size[1], y]).float()[:, None]
            for plane, values in zip(planes, _filled(evidence, planes, positions, mask, shares), strict=True):
                codes = from_units(values, picture.format, plane)
                picture = picture.with_samples(plane, _with_pixels(picture.planes[plane], pixels, codes, own))
    repaired = masks[picture.size]
    for size in masks.keys() - {picture.size}:  # a chroma sample also colours the pixels beside the mark
        rows, columns = picture.format.chroma_step
        repaired = _with_chroma(repaired, masks[size], rows, columns)
    return picture.with_repairs(repaired)


def _mask_at(mask: Tensor, size: Size) -> Tensor:
    if size == size_of(mask):
        return mask[0].contiguous().view(torch.bool)
    if size[0] > mask.shape[1] and size[1] > mask.shape[2]:
        return _enlarged_mask(mask[0], *size) > int(255 * COVERED)
    return resize_samples(mask[0], size)[0] > COVERED


def _enlarged_mask_loops(mask: np.ndarray, height: int, width: int) -> np.ndarray:
    return cv2.resize(mask * np.uint8(255), (width, height))


@twin(_enlarged_mask_loops)
def _enlarged_mask(mask: Tensor, height: int, width: int) -> Tensor:
    """In bytes, from 0 to 255."""
    return resize_samples(mask, (height, width))[0].mul_(255).round_().to(torch.uint8)


@kernel
def _with_chroma_loops(luma: np.ndarray, chroma: np.ndarray, rows: int, columns: int) -> np.ndarray:
    result = luma.copy()
    for y in range(len(chroma)):
        for x in range(chroma.shape[1]):
            if chroma[y, x]:
                result[y * rows : (y + 1) * rows, x * columns : (x + 1) * columns] = True
    return result


@twin(_with_chroma_loops)
def _with_chroma(luma: Tensor, chroma: Tensor, rows: int, columns: int) -> Tensor:
    return luma | chroma.repeat_interleave(rows, 0).repeat_interleave(columns, 1)[: luma.shape[0], : luma.shape[1]]


def _with_pixels(samples: Tensor, pixels: Tensor, values: Tensor, mask: Tensor) -> Tensor:
    if len(pixels) == samples.numel():
        return select_samples(mask, values.view_as(samples), samples)
    result = samples.clone(memory_format=torch.contiguous_format)
    result.numpy().ravel()[pixels.numpy()] = values.numpy()
    return result


def _filled(evidence: Evidence, planes: Sequence[int], positions: Tensor, mask: Tensor, shares: Tensor) -> Tensor:
    """(planes, n) in units, for planes of one size and their pixels at `positions` (2, 1, n)."""
    picture, judged = evidence.centre.picture, evidence.centre.size
    size = size_of(picture.planes[planes[0]])
    half = max(1, min(size[0], judged[0]) // 2), max(1, min(size[1], judged[1]) // 2)
    small = torch.cat([reduced(picture, plane, half) for plane in planes])
    around = surroundings(small, mask)
    batches = positions.split(MOST_PIXELS, 2) if on_host(positions) else (positions,)
    mixed = _mixed if picture.format.floating or picture.format.linear else _mixed_codes
    return torch.cat([mixed(evidence, planes, batch, around, shares) for batch in batches], 1)


def _mixed(evidence: Evidence, planes: Sequence[int], positions: Tensor, around: Tensor, shares: Tensor) -> Tensor:
    judged, count = evidence.centre.size, positions.shape[2]
    size = size_of(evidence.centre.picture.planes[planes[0]])
    shifted = torch.stack([(positions[0] + GRAIN_SHIFT[0]) % size[1], (positions[1] + GRAIN_SHIFT[1]) % size[0]])
    found = _aligned(evidence, planes, torch.cat([positions, shifted, _probes(size, positions.device)], 2))
    mix = sample(shares, rescale(positions, size, judged))[:, 0] + 1e-6
    sources = torch.cat([found[:, 1:, :count], sample(around, rescale(positions, size, size_of(around)))], 1)
    return (mix * sources).sum(1) / mix.sum(0) + _grain(found[:, :, count:], count)


def _mixed_loops(
    evidence: Evidence, planes: Sequence[int], positions: np.ndarray, around: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    format, views = evidence.centre.picture.format, (evidence.centre, *evidence.neighbours)
    samples = tuple(np.ascontiguousarray(view.picture.planes[plane].numpy()) for plane in planes for view in views)
    levels = np.array([(*format.levels(plane), not format.is_chroma(plane)) for plane in planes], f32)
    seen = samples, levels, evidence.flows.numpy(), evidence.leftover.numpy(), evidence.centre.size
    probes = _probes(samples[0].shape, torch.device("cpu")).numpy()
    return fill_loops.mixed(
        *seen,
        np.ascontiguousarray(positions[:, 0]),
        probes[:, 0],
        around,
        shares,
        GRAIN_SHIFT,
        GRAIN_SHARE,
        GRAIN_LIMIT,
    )


_mixed_codes = twin(_mixed_loops)(_mixed)


@lru_cache(maxsize=8)
def _probes(size: Size, device: torch.device) -> Tensor:
    return rescale(pixel_grid(GRAIN_PROBES, device), GRAIN_PROBES, size).round().view(2, 1, -1)


def _grain(found: Tensor, count: int) -> Tensor:
    """Mixing neighbours averages their grain away. The picture's own, from near by, is of the right kind."""
    residual = found[:, 0] - (found[:, 1] + found[:, 2]) / 2
    grain, probed = residual[:, :count], residual[:, count:]
    median = probed.abs().kthvalue(probed.shape[1] // 2 + 1, 1, keepdim=True).values
    return grain * (grain.abs() <= GRAIN_LIMIT * median) * GRAIN_SHARE


def _aligned(evidence: Evidence, planes: Sequence[int], positions: Tensor) -> Tensor:
    """(planes, 5, n) in units: the picture and its aligned neighbours."""
    picture, judged = evidence.centre.picture, evidence.centre.size
    size = size_of(picture.planes[planes[0]])
    flows, leftover = evidence.motion_at(rescale(positions, size, judged))
    flows[:, 0] *= size[1] / judged[1]
    flows[:, 1] *= size[0] / judged[0]
    sights = [
        (picture, positions),
        *zip((view.picture for view in evidence.neighbours), flows + positions, strict=True),
    ]
    result = []
    for plane in planes:
        codes = torch.cat([sample(seen.planes[plane][None], at)[0] for seen, at in sights])
        result.append(to_units(codes, picture.format, plane))
        if not picture.format.is_chroma(plane):
            result[-1][1:] += leftover[:, 0]
    return torch.stack(result)
