"""Replacing the pixels that were judged dirty, in every plane, with grain to match."""

from collections.abc import Sequence

import cv2
import numpy as np
import torch
from torch import Tensor

from reelwright.compiled import HALF, ZERO, f32, kernel, ranked, twin
from reelwright.motion.warp import Size, fill_in, pixel_grid, reduced, resize_samples, sample, size_of
from reelwright.restoration.dirt.evidence import Evidence, candidates, rescale
from reelwright.restoration.dirt.pixels import in_batches, positions_of, seen_at, with_pixels
from reelwright.stages.picture import Picture
from reelwright.tensor_cache import tensor_cache

# In pixels, x and y. A fill borrows its grain from this far away, beyond most marks.
GRAIN_SHIFT = (37, 23)
# What a picture differs by from its neighbours holds their grain too, and the fill has kept some.
GRAIN_SHARE = 0.75
# In median differences, which are free of motion and dirt. A larger one, of over three deviations, is no grain.
GRAIN_LIMIT = 4.5
GRAIN_PROBES = (24, 32)
# A sample is replaced if the mask, at the size of its plane, covers this much of it.
COVERED = 0.2


def surroundings(image: Tensor, mask: Tensor) -> Tensor:
    """`image` (C, h, w) with what lies under `mask` spread inward from around it."""
    return fill_in(image, (1 - 8 * resize_samples(mask[0], size_of(image))).clamp_(min=0))


def repair(picture: Picture, evidence: Evidence, mask: Tensor, shares: Tensor) -> Picture:
    """Fill the ones of `mask` (1, H, W) in the proportions `shares` (SOURCES, ...). Both are at the judged size."""
    sizes = [size_of(plane) for plane in picture.planes[: picture.format.colour_planes]]
    masks = {size: _mask_at(mask, size) for size in dict.fromkeys(sizes)}
    for size, own in masks.items():
        planes, pixels = [plane for plane, other in enumerate(sizes) if other == size], candidates(own)
        if len(pixels):
            for plane, values in zip(planes, _filled(evidence, planes, pixels, mask, shares), strict=True):
                picture = with_pixels(picture, plane, own, pixels, values)
    repaired = masks[picture.size]
    for size in masks.keys() - {picture.size}:  # a chroma sample also colours the pixels beside the mark
        rows, columns = picture.format.chroma_step
        repaired = _with_chroma(repaired, masks[size], rows, columns)
    return picture.with_repairs(repaired)


def _mask_at(mask: Tensor, size: Size) -> Tensor:
    if size == size_of(mask):
        return mask[0].contiguous().view(torch.bool)
    if size[0] > mask.shape[1] and size[1] > mask.shape[2]:
        return _enlarged_mask(mask[0], *size)
    return resize_samples(mask[0], size)[0] > COVERED


def _enlarged_mask_loops(mask: np.ndarray, height: int, width: int) -> np.ndarray:
    return cv2.resize(mask * np.uint8(255), (width, height)) > round(255 * COVERED)


@twin(_enlarged_mask_loops)
def _enlarged_mask(mask: Tensor, height: int, width: int) -> Tensor:
    return resize_samples(mask, (height, width))[0].mul_(255).round_() > round(255 * COVERED)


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


def _filled(evidence: Evidence, planes: Sequence[int], pixels: Tensor, mask: Tensor, shares: Tensor) -> Tensor:
    """(planes, n) in units, for planes of one size."""
    picture, judged = evidence.centre.picture, evidence.centre.size
    size = size_of(picture.planes[planes[0]])
    half = max(1, min(size[0], judged[0]) // 2), max(1, min(size[1], judged[1]) // 2)
    around = surroundings(torch.cat([reduced(picture, plane, half) for plane in planes]), mask)
    filled = []
    for batch in in_batches(pixels):
        positions = positions_of(batch, size, (0, 0))
        mix, inward = sample(shares, rescale(positions, size, judged)), sample(around, rescale(positions, size, half))
        elsewhere = torch.cat([positions_of(batch, size, GRAIN_SHIFT), _probes(size, batch.device)], 2)
        grainy = seen_at(evidence, planes, elsewhere, neighbours=2)
        filled.append(_mixed(mix, seen_at(evidence, planes, positions), inward, grainy))
    return torch.cat(filled, 1)


@kernel
def _mixed_loops(mix: np.ndarray, seen: np.ndarray, inward: np.ndarray, grainy: np.ndarray) -> np.ndarray:
    planes, _, count = seen.shape
    result, weights = np.zeros((planes, count), f32), np.empty(count, f32)
    grain = np.empty(grainy.shape[2], f32)
    for plane in range(planes):
        own, before, after, filled = grainy[plane, 0], grainy[plane, 1], grainy[plane, 2], result[plane]
        for at in range(len(grain)):
            grain[at] = own[at] - HALF * (before[at] + after[at])
        limit = f32(GRAIN_LIMIT) * ranked(np.abs(grain[count:]), (len(grain) - count) // 2)
        weights.fill(0)
        for source in range(len(mix)):
            shares, values = mix[source, 0], seen[plane, source + 1] if source + 1 < len(mix) else inward[plane, 0]
            for at in range(count):
                filled[at] += (shares[at] + f32(1e-6)) * values[at]
                weights[at] += shares[at] + f32(1e-6)
        for at in range(count):
            filled[at] = filled[at] / weights[at] + (f32(GRAIN_SHARE) * grain[at] if abs(grain[at]) <= limit else ZERO)
    return result


@twin(_mixed_loops)
def _mixed(mix: Tensor, seen: Tensor, inward: Tensor, grainy: Tensor) -> Tensor:
    """Mixing neighbours averages their grain away. The picture's own, from near by, is of the right kind.

    `grainy` is what was seen there for each pixel, and then at the probes.
    """
    weights, (own, before, after) = mix[:, 0] + 1e-6, grainy.unbind(1)
    grain, probed = (own - (before + after) / 2).tensor_split([seen.shape[2]], 1)
    median = probed.abs().kthvalue(probed.shape[1] // 2 + 1, 1, keepdim=True).values
    smooth = (weights * torch.cat([seen[:, 1:], inward], 1)).sum(1) / weights.sum(0)
    return smooth + grain * (grain.abs() <= GRAIN_LIMIT * median) * GRAIN_SHARE


@tensor_cache(8)
def _probes(size: Size, device: torch.device) -> Tensor:
    return rescale(pixel_grid(GRAIN_PROBES, device), GRAIN_PROBES, size).round().view(2, 1, -1)
