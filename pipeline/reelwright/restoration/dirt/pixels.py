"""Single pixels of a picture at its own size: what the neighbours show there, and putting new values in."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from reelwright.compiled import HALF, f32, kernel, on_host, twin
from reelwright.motion.loops import locate, read
from reelwright.motion.warp import Size, sample, size_of
from reelwright.restoration.dirt.evidence import CELL, OFFSETS, Evidence, rescale
from reelwright.stages.picture import Picture, from_units, select_samples, to_units

# Handled at a time on the CPU. Each needs about a kilobyte meanwhile, and a blotch at 4K can have a million.
MOST_PIXELS = 20_000


def in_batches(pixels: Tensor) -> Sequence[Tensor]:
    return pixels.split(MOST_PIXELS) if on_host(pixels) and len(pixels) > MOST_PIXELS else (pixels,)


@kernel
def _positions_loops(pixels: np.ndarray, size: Size, shift: tuple[int, int]) -> np.ndarray:
    (height, width), result = size, np.empty((2, 1, len(pixels)), f32)
    across, down = shift[0] % width, shift[1] % height
    for at in range(len(pixels)):
        row = int((pixels[at] + 0.5) * (1 / width))
        x, y = pixels[at] - row * width + across, row + down
        result[0, 0, at], result[1, 0, at] = x - width * (x >= width), y - height * (y >= height)
    return result


@twin(_positions_loops)
def positions_of(pixels: Tensor, size: Size, shift: tuple[int, int]) -> Tensor:
    """The x and y (2, 1, n) of the flat indices `pixels`, moved by `shift` and wrapped around the frame."""
    return torch.stack([(pixels + shift[0]) % size[1], (pixels // size[1] + shift[1]) % size[0]]).float()[:, None]


def with_pixels(picture: Picture, plane: int, mask: Tensor, pixels: Tensor, values: Tensor) -> Picture:
    """`pixels` are the `candidates` of `mask`, and `values` theirs in units."""
    samples, codes = picture.planes[plane], from_units(values, picture.format, plane)
    if len(pixels) == samples.numel():
        return picture.with_samples(plane, select_samples(mask, codes.view_as(samples), samples))
    result = samples.clone(memory_format=torch.contiguous_format)
    result.numpy().ravel()[pixels.numpy()] = codes.numpy()
    return picture.with_samples(plane, result)


def seen_at(evidence: Evidence, planes: Sequence[int], positions: Tensor, neighbours: int = len(OFFSETS)) -> Tensor:
    """(planes, 1 + neighbours, n) in units: the picture and its aligned neighbours, in planes of one size."""
    format = evidence.centre.picture.format
    return (_seen if format.floating or format.linear else _seen_in_codes)(evidence, planes, positions, neighbours)


def _seen(evidence: Evidence, planes: Sequence[int], positions: Tensor, neighbours: int) -> Tensor:
    picture, judged = evidence.centre.picture, evidence.centre.size
    size = size_of(picture.planes[planes[0]])
    flows, leftover = evidence.motion_at(rescale(positions, size, judged), neighbours)
    flows[:, 0] *= size[1] / judged[1]
    flows[:, 1] *= size[0] / judged[0]
    others = (view.picture for view in evidence.neighbours[:neighbours])
    sights = [(picture, positions), *zip(others, flows + positions, strict=True)]
    result = []
    for plane in planes:
        codes = torch.cat([sample(seen.planes[plane][None], at)[0] for seen, at in sights])
        result.append(to_units(codes, picture.format, plane))
        if not picture.format.is_chroma(plane):
            result[-1][1:] += leftover[:, 0]
    return torch.stack(result)


def _seen_loops(evidence: Evidence, planes: Sequence[int], positions: np.ndarray, neighbours: int) -> np.ndarray:
    format, views = evidence.centre.picture.format, (evidence.centre, *evidence.neighbours)
    samples = tuple(np.ascontiguousarray(view.picture.planes[plane].numpy()) for plane in planes for view in views)
    levels = np.array([(*format.levels(plane), not format.is_chroma(plane)) for plane in planes], f32)
    motion = evidence.flows.numpy(), evidence.leftover.numpy()
    return _gathered(samples, levels, *motion, evidence.centre.size, positions.reshape(2, -1), neighbours)


_seen_in_codes = twin(_seen_loops)(_seen)


@kernel
def _gathered(
    samples: tuple[np.ndarray, ...],
    levels: np.ndarray,
    flows: np.ndarray,
    leftover: np.ndarray,
    judged: tuple[int, int],
    positions: np.ndarray,
    neighbours: int,
) -> np.ndarray:
    """`samples` has five pictures for each plane, and `levels` its zero, its span, and 1 if it takes the leftover."""
    (height, width), count = samples[0].shape, positions.shape[1]
    result, motion = np.empty((len(levels), 1 + neighbours, count), f32), np.zeros((3, count), f32)
    across, down = np.empty(count, f32), np.empty(count, f32)
    cells, cell_shares = np.empty(count, np.uint32), np.empty((2, count), f32)
    corners, shares, x, y, lift = np.empty(count, np.uint32), np.empty((2, count), f32), motion[0], motion[1], motion[2]
    for at in range(count):
        across[at] = (positions[0, at] + HALF) * f32(judged[1] / width / CELL) - HALF
        down[at] = (positions[1, at] + HALF) * f32(judged[0] / height / CELL) - HALF
    locate(across, down, leftover.shape[1], leftover.shape[2], cells, cell_shares)
    for seen in range(1 + neighbours):
        if seen:
            read(flows[seen - 1, 0], cells, cell_shares, x)
            read(flows[seen - 1, 1], cells, cell_shares, y)
            read(leftover[seen - 1], cells, cell_shares, lift)
        for at in range(count):
            x[at] = positions[0, at] + x[at] * f32(width / judged[1])
        for at in range(count):
            y[at] = positions[1, at] + y[at] * f32(height / judged[0])
        locate(x, y, height, width, corners, shares)
        for plane in range(len(levels)):
            found = result[plane, seen]
            zero, per_code, lifted = levels[plane, 0], f32(1 / levels[plane, 1]), levels[plane, 2]
            read(samples[5 * plane + seen], corners, shares, found)
            for at in range(count):
                found[at] = (found[at] - zero) * per_code + lifted * lift[at]
    return result
