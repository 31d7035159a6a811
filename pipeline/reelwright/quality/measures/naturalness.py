"""BRISQUE and NIQE (Mittal et al.): how far one picture's local statistics are from those of sound pictures."""

from collections.abc import Callable, Mapping
from functools import cache

import cv2
import numpy as np
import torch
from scipy.special import gamma
from torch import Tensor, nn

FEATURES = 36
# Side of NIQE's patches, in pixels.
PATCH = 96
# The shapes of generalised Gaussian that a fit chooses from, and the (E|x|)² / E x² of each, which rises with it.
_SHAPES = np.geomspace(0.2, 10, 2000)
_MOMENT_RATIOS = gamma(2 / _SHAPES) ** 2 / (gamma(1 / _SHAPES) * gamma(3 / _SHAPES))
# Keeps the statistics of a blank patch finite.
_TINY = 1e-12


def normalised(luma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The picture less its local mean and over its local deviation, and that deviation."""
    luma = luma.astype(np.float64)
    mean, square = (cv2.GaussianBlur(values, (7, 7), 7 / 6) for values in (luma, luma**2))
    deviation = np.sqrt(np.abs(square - mean**2))
    return (luma - mean) / (deviation + 1 / 255), deviation


def asymmetric_gaussian_fit(values: np.ndarray) -> list[np.ndarray]:
    """Shape, mean, left variance and right variance of each (h, w) patch of `values`, by matching moments."""
    squares = values**2
    left, right = ((squares * side).sum((-2, -1)) / (side.sum((-2, -1)) + _TINY) for side in (values < 0, values > 0))
    skew = np.sqrt((left + _TINY) / (right + _TINY))
    ratio = np.abs(values).mean((-2, -1)) ** 2 / (squares.mean((-2, -1)) + _TINY)
    shape = np.interp(ratio * (skew**3 + 1) * (skew + 1) / (skew**2 + 1) ** 2, _MOMENT_RATIOS, _SHAPES)
    mean = (np.sqrt(right) - np.sqrt(left)) * gamma(2 / shape) / np.sqrt(gamma(1 / shape) * gamma(3 / shape))
    return [shape, mean, left, right]


def scale_features(values: np.ndarray) -> np.ndarray:
    """(..., h, w) normalised patches -> (..., 18): fits to the values and to products of adjacent ones."""
    shape, _, left, right = asymmetric_gaussian_fit(values)
    products = (
        values[..., :, :-1] * values[..., :, 1:],
        values[..., :-1, :] * values[..., 1:, :],
        values[..., :-1, :-1] * values[..., 1:, 1:],
        values[..., 1:, :-1] * values[..., :-1, 1:],
    )
    fits = [parameter for product in products for parameter in asymmetric_gaussian_fit(product)]
    return np.stack([shape, (left + right) / 2, *fits], axis=-1)


def patch_features(luma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """NIQE's (patches, 36) features at full and half size, and each patch's sharpness."""
    rows, columns = (side // PATCH for side in luma.shape)
    if not rows * columns:
        return np.zeros((0, FEATURES)), np.zeros(0)

    def patches(values: np.ndarray) -> np.ndarray:
        side = len(values) // rows
        return values.reshape(rows, side, columns, side).swapaxes(1, 2).reshape(-1, side, side)

    luma = luma[: rows * PATCH, : columns * PATCH]
    full, deviation = normalised(luma)
    half, _ = normalised(cv2.resize(luma, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA))
    return np.hstack([scale_features(patches(full)), scale_features(patches(half))]), patches(deviation).mean((1, 2))


class Niqe(nn.Module):
    """A Gaussian over the features of sound pictures."""

    def __init__(self, metadata: Mapping[str, str] | None = None) -> None:
        super().__init__()
        self.mean: Tensor
        self.covariance: Tensor
        self.register_buffer("mean", torch.zeros(FEATURES, dtype=torch.float64))
        self.register_buffer("covariance", torch.eye(FEATURES, dtype=torch.float64))

    def forward(self, luma: np.ndarray) -> float | None:
        """The distance of the picture's own Gaussian from this one. It takes two patches to have one."""
        features, _ = patch_features(luma)
        if len(features) < 2:
            return None
        difference = features.mean(0) - self.mean.numpy()
        pooled = (np.cov(features, rowvar=False) + self.covariance.numpy()) / 2
        return float(np.sqrt(difference @ np.linalg.pinv(pooled, hermitian=True) @ difference))


def brisque_features(luma: np.ndarray) -> np.ndarray:
    half = cv2.resize(luma, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_CUBIC)
    return np.hstack([scale_features(normalised(scale)[0]) for scale in (luma, half)])


@cache
def load_brisque() -> Callable[[np.ndarray], float]:
    """The `brisque` package's regressor, which was fitted to viewers' scores. Raises ImportError without it.

    The features are ours, because that package's own fail on NumPy 2.4.
    """
    from brisque import BRISQUE

    regressor = BRISQUE()
    return lambda luma: float(regressor.calculate_image_quality_score(brisque_features(luma)))
