"""Measures against a known truth. Pictures are (H, W) luma in units."""

import math

import cv2
import numpy as np

# Equal pictures have no finite PSNR, and JSON has no infinity. 16-bit rounding is about this far down.
HIGHEST_PSNR = 100.0


def psnr(mean_squared_error: float) -> float:
    return min(HIGHEST_PSNR, -10 * math.log10(mean_squared_error)) if mean_squared_error else HIGHEST_PSNR


def ssim(first: np.ndarray, second: np.ndarray) -> float:
    """Wang et al.'s index with its usual constants and 11 × 11 Gaussian window, which is mirrored at the edges."""
    first, second = first.astype(np.float64), second.astype(np.float64)
    mean_first, mean_second, squares, product = (
        cv2.GaussianBlur(values, (11, 11), 1.5) for values in (first, second, first**2 + second**2, first * second)
    )
    brightness, agreement = mean_first**2 + mean_second**2, mean_first * mean_second
    luminance = (2 * agreement + 0.01**2) / (brightness + 0.01**2)
    structure = (2 * (product - agreement) + 0.03**2) / (squares - brightness + 0.03**2)
    return float(np.mean(luminance * structure))
