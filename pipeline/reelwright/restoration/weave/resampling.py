"""Moves a picture back into place, and fills the edge that this bares from its neighbours."""

from collections.abc import Sequence
from dataclasses import replace

import cv2
import numpy as np
import torch

from reelwright.stages.picture import Picture

View = tuple[Picture, np.ndarray]
"""A picture, and the 3×3 matrix from a luma pixel of the result to the same spot in that picture."""


def move_matrix(move: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """From x and y in pixels, and a clockwise turn and a growth about the centre, in radians and as a share."""
    x, y, turn, growth = move
    centre = (np.array(size[::-1]) - 1) / 2
    matrix = np.eye(3)
    matrix[:2, :2] = (1 + growth) * np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    matrix[:2, 2] = centre + np.array([x, y]) - matrix[:2, :2] @ centre
    return matrix


def resampled(views: Sequence[View]) -> Picture:
    """The first view, with the others in turn where it has no pixels. Every sample is interpolated once."""
    picture, matrix = views[0]
    format, planes = picture.format, list(picture.planes)
    for plane in range(format.colour_planes):
        rows, columns = format.chroma_step if format.is_chroma(plane) else (1, 1)
        to_luma = np.array([[columns, 0, (columns - 1) / 2], [0, rows, (rows - 1) / 2], [0, 0, 1]])
        samples = [view.planes[plane].cpu().numpy() for view, _ in views]
        moved = _composed(samples, [np.linalg.inv(to_luma) @ own @ to_luma for _, own in views])
        if format.bits not in (8, 16, 32):
            np.minimum(moved, int(format.peak), out=moved)
        planes[plane] = torch.from_numpy(moved).to(picture.device)
    repaired = picture.repaired
    if repaired is not None:
        mask = _warped(repaired.cpu().numpy().view(np.uint8), matrix, picture.size, cv2.INTER_NEAREST)
        repaired = torch.from_numpy(mask.view(bool)).to(picture.device)
    return replace(picture, planes=tuple(planes), repaired=repaired, to_previous=None, to_next=None)


def _warped(
    samples: np.ndarray, matrix: np.ndarray, size: tuple[int, ...], kernel: int = cv2.INTER_LANCZOS4
) -> np.ndarray:
    flags = kernel | cv2.WARP_INVERSE_MAP
    return cv2.warpAffine(samples, matrix[:2], size[::-1], flags=flags, borderMode=cv2.BORDER_REPLICATE)


def _composed(samples: Sequence[np.ndarray], matrices: Sequence[np.ndarray]) -> np.ndarray:
    if samples[0].dtype == np.float32:
        samples = [np.nan_to_num(own, posinf=0, neginf=0) for own in samples]
    height, width = samples[0].shape
    result = _warped(samples[0], matrices[0], (height, width))
    corners = np.array([[0, width - 1, 0, width - 1], [0, 0, height - 1, height - 1], [1, 1, 1, 1]])
    depth = min(int(np.abs(matrices[0] @ corners - corners).max()) + 2, height, width)
    for top, left, rows, columns in (
        (0, 0, depth, width),
        (height - depth, 0, depth, width),
        (0, 0, height, depth),
        (0, width - depth, height, depth),
    ):
        origin = np.array([[1, 0, left], [0, 1, top], [0, 0, 1]])
        edge = result[top : top + rows, left : left + columns]
        bare = ~_covered(matrices[0] @ origin, edge.shape, (height, width))
        for own, matrix in zip(samples[1:], matrices[1:], strict=True):
            if not bare.any():
                break
            filled = bare & _covered(matrix @ origin, edge.shape, (height, width))
            if filled.any():
                np.copyto(edge, _warped(own, matrix @ origin, edge.shape), where=filled)
                bare &= ~filled
    return result


def _covered(matrix: np.ndarray, shape: tuple[int, ...], size: tuple[int, int]) -> np.ndarray:
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    x, y = (along * columns + down * rows + offset for along, down, offset in matrix[:2])
    return (x > -0.5) & (x < size[1] - 0.5) & (y > -0.5) & (y < size[0] - 0.5)
