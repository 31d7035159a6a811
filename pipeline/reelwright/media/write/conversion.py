"""Brings frames to the samples that an output format stores. FFV1 masters seldom need it."""

from dataclasses import replace

import cv2
import numpy as np

from reelwright.media.info import Video
from reelwright.media.output import assumed_matrix
from reelwright.pixels import PixelFormat, Planes

# The weights of red and blue in luma, by H.273 matrix code.
_LUMA_WEIGHTS = {1: (0.2126, 0.0722), 4: (0.30, 0.11), 7: (0.212, 0.087), 9: (0.2627, 0.0593), 10: (0.2627, 0.0593)}
_BT601_WEIGHTS = (0.299, 0.114)


def luma_weights(video: Video) -> tuple[float, float]:
    """Of red and blue."""
    return _LUMA_WEIGHTS.get(assumed_matrix(video), _BT601_WEIGHTS)


class Converter:
    """Levels and matrices are worked out here, so that none is left to the defaults of FFmpeg's scaler."""

    def __init__(self, given: Video, stored: Video) -> None:
        self._given, self._stored = given, stored
        self._interlaced = given.field_order != "progressive"

    def __call__(self, planes: Planes) -> Planes:
        given, stored = self._given, self._stored
        if (given.width, given.height) != (stored.width, stored.height):
            planes = tuple(self._pad(plane, number) for number, plane in enumerate(planes))
        if given.format == stored.format:
            return planes
        colour = [_to_units(planes[plane], given.format, plane) for plane in range(given.format.colour_planes)]
        if given.format.linear and not stored.format.linear:
            colour = [_srgb_encode(plane) for plane in colour]
        converted = [_to_codes(plane, stored.format, number) for number, plane in enumerate(self._recolour(colour))]
        if stored.format.alpha:
            opacity = planes[-1].astype(np.float32) / np.float32(given.format.peak)
            converted.append(_to_codes(opacity, replace(stored.format, full_range=True), 3))
        return tuple(converted)

    def _recolour(self, planes: list[np.ndarray]) -> list[np.ndarray]:
        before, after = self._given.format.family, self._stored.format.family
        if before == "grey":
            if after == "yuv":
                return [planes[0], *[np.zeros(self._shape(self._stored.format, 1), np.float32)] * 2]
            return planes * self._stored.format.colour_planes
        if before == after == "rgb":
            return planes
        red, blue = luma_weights(self._given)
        green = 1 - red - blue
        if before == "rgb":
            luma = red * planes[0] + green * planes[1] + blue * planes[2]
            planes = [luma, (planes[2] - luma) / (2 - 2 * blue), (planes[0] - luma) / (2 - 2 * red)]
        luma, u, v = planes[0], self._resample(planes[1]), self._resample(planes[2])
        if after == "yuv":
            return [luma, u, v]
        r, b = luma + (2 - 2 * red) * v, luma + (2 - 2 * blue) * u
        return [r, (luma - red * r - blue * b) / green, b]

    def _resample(self, chroma: np.ndarray) -> np.ndarray:
        rows, columns = self._shape(self._stored.format, 1)
        if chroma.shape == (rows, columns):
            return chroma
        if not self._interlaced or len(chroma) == rows or min(len(chroma), rows) < 2:
            return _resize(chroma, rows, columns)
        woven = np.empty((rows, columns), np.float32)
        for field in (0, 1):
            woven[field::2] = _resize(chroma[field::2], len(woven[field::2]), columns)
        return woven

    def _pad(self, plane: np.ndarray, number: int) -> np.ndarray:
        rows, columns = self._shape(self._given.format, number)
        return np.pad(plane, ((0, rows - plane.shape[0]), (0, columns - plane.shape[1])), mode="edge")

    def _shape(self, format: PixelFormat, plane: int) -> tuple[int, int]:
        return format.plane_shape(plane, self._stored.height, self._stored.width)


def _resize(plane: np.ndarray, rows: int, columns: int) -> np.ndarray:
    shrinking = rows <= plane.shape[0] and columns <= plane.shape[1]
    return cv2.resize(plane, (columns, rows), interpolation=cv2.INTER_AREA if shrinking else cv2.INTER_LINEAR)


def _to_units(samples: np.ndarray, format: PixelFormat, plane: int) -> np.ndarray:
    zero, span = format.levels(plane)
    return (samples.astype(np.float32) - np.float32(zero)) / np.float32(span)


def _to_codes(values: np.ndarray, format: PixelFormat, plane: int) -> np.ndarray:
    if format.floating:
        return values
    zero, span = format.levels(plane)
    return np.clip(values * np.float32(span) + np.float32(zero + 0.5), 0, format.peak).astype(format.dtype)


def _srgb_encode(linear: np.ndarray) -> np.ndarray:
    light = np.clip(np.nan_to_num(linear), 0, 1)
    return np.where(light < 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055).astype(np.float32)
