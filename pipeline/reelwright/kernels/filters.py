"""OpenCV's filters, plane by plane. torch's pooling takes five to twenty times as long on a CPU."""

from collections.abc import Callable

import cv2
import numpy as np


def _by_plane(
    images: np.ndarray, size: tuple[int, ...], work: Callable[[np.ndarray, np.ndarray], object]
) -> np.ndarray:
    result = np.empty((*images.shape[:-2], *size), np.float32)
    for plane, target in zip(images.reshape(-1, *images.shape[-2:]), result.reshape(-1, *size), strict=True):
        work(plane.astype(np.float32, copy=False), target)
    return result


def box_blur(images: np.ndarray, radius: int) -> np.ndarray:
    square, edge = (2 * radius + 1,) * 2, cv2.BORDER_REPLICATE
    return _by_plane(images, images.shape[-2:], lambda plane, target: cv2.blur(plane, square, target, borderType=edge))


def dilate(images: np.ndarray, radius: int) -> np.ndarray:
    square = np.ones((2 * radius + 1,) * 2, np.uint8)
    return _by_plane(images, images.shape[-2:], lambda plane, target: cv2.dilate(plane, square, target))


def padded(images: np.ndarray, rows: int, columns: int) -> np.ndarray:
    margins = 0, rows - images.shape[-2], 0, columns - images.shape[-1], cv2.BORDER_REPLICATE
    return _by_plane(images, (rows, columns), lambda plane, target: cv2.copyMakeBorder(plane, *margins, target))


def warp(images: np.ndarray, flows: np.ndarray) -> np.ndarray:
    size, how = images.shape[-2:], cv2.INTER_LINEAR | cv2.WARP_RELATIVE_MAP
    result, flows = np.empty(images.shape, np.float32), flows.reshape(-1, 2, *size)
    sources, targets = (each.reshape(len(flows), -1, *size) for each in (images, result))
    for (across, down), planes, found in zip(flows, sources, targets, strict=True):
        for plane, target in zip(planes, found, strict=True):
            cv2.remap(plane.astype(np.float32, copy=False), across, down, how, target, cv2.BORDER_REPLICATE)
    return result


def halved_from(images: np.ndarray, corners: np.ndarray) -> np.ndarray:
    size, how = (images.shape[-2] // 2, images.shape[-1] // 2), cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    starts = iter(corners.reshape(-1, 2).repeat(images.shape[-3], 0) + 0.5)

    def read(plane: np.ndarray, target: np.ndarray) -> None:
        cv2.warpAffine(plane, np.c_[2 * np.eye(2), next(starts)], size[::-1], target, how, cv2.BORDER_REPLICATE)

    return _by_plane(images, size, read)


def shrink(images: np.ndarray, rows: int, columns: int) -> np.ndarray:
    *leading, height, width = images.shape
    if height % (2 * rows) or width % (2 * columns):
        return _resized(images, rows, columns, cv2.INTER_AREA)
    # Halving is the quickest. None of its rows mixes two planes, so one call takes all.
    tall = images.reshape(-1, width).astype(np.float32, copy=False)
    halved = cv2.resize(tall, (width // 2, len(tall) // 2), interpolation=cv2.INTER_AREA)
    halved = halved.reshape(*leading, height // 2, width // 2)
    return halved if halved.shape[-2:] == (rows, columns) else shrink(halved, rows, columns)


def enlarge(images: np.ndarray, rows: int, columns: int) -> np.ndarray:
    return _resized(images, rows, columns, cv2.INTER_LINEAR)


def _resized(images: np.ndarray, rows: int, columns: int, how: int) -> np.ndarray:
    size = columns, rows
    return _by_plane(images, (rows, columns), lambda plane, target: cv2.resize(plane, size, target, interpolation=how))
