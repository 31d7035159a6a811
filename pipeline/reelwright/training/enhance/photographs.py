"""Clips made from still photographs: layers cut from them drift, turn and bend over one another."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import cv2
import numpy as np
from numpy.random import Generator

from reelwright.errors import UsageError
from reelwright.synthetic.textures import log_uniform, smooth_noise
from reelwright.training.enhance.clips import generated_clip
from reelwright.training.enhance.damage import line_kernel

SUFFIXES = (".jpg", ".jpeg", ".png", ".tif", ".tiff")
# In pixels. Larger photographs are reduced to this, which also hides their compression.
LONGEST_SIDE = 1024
SHORTEST_SIDE = 32
# The other clips are generated scenes, which have the limbs and hard edges that few photographs have.
PHOTOGRAPH_SHARE = 0.7
# Of layers that are out of focus. A network that never saw one sharpens them.
SOFT_SHARE = 0.25
# The busiest of this many places in a photograph is filmed, so that little time goes to its sky.
PLACES_TRIED = 3


@dataclass(frozen=True)
class PhotographClips:
    pictures: tuple[np.ndarray, ...]
    """Grey, 8 bits."""
    chances: np.ndarray

    @classmethod
    def read(cls, folder: Path) -> Self:
        paths = sorted(path for path in folder.glob("[!.]*") if path.suffix.lower() in SUFFIXES)
        if not paths:
            raise UsageError(f"{folder}: no photographs there; name a folder of JPEG, PNG or TIFF files")
        pictures = tuple(map(_read, paths))
        edges = np.array([np.percentile(np.abs(cv2.Laplacian(one, cv2.CV_32F, ksize=5)), 97) + 1 for one in pictures])
        return cls(pictures, edges.astype(float) ** 2 / np.sum(edges.astype(float) ** 2))

    def __call__(self, rng: Generator, count: int, side: int, speed: float) -> np.ndarray:
        if rng.random() > PHOTOGRAPH_SHARE:
            return generated_clip(rng, count, side, speed)
        shutter = rng.choice([0, rng.uniform(0.1, 0.6)])
        frames = self._layer(rng, count, side, speed * (rng.random() < 0.85), shutter, cut_out=False)[..., 0]
        for _ in range(rng.integers(3)):
            picture, cover = np.moveaxis(self._layer(rng, count, side, 1.5 * speed, shutter, cut_out=True), -1, 0)
            frames = frames + picture - np.clip(cover, 0, 1) * frames
        return np.clip(frames, 0, 1)

    def _layer(self, rng: Generator, count: int, side: int, speed: float, shutter: float, cut_out: bool) -> np.ndarray:
        """(count, side, side, 2): the picture times its opacity, and the opacity."""
        picture = _printed(self.pictures[rng.choice(len(self.pictures), p=self.chances)], rng)
        cover = _outline(rng, picture.shape, side) if cut_out else np.ones_like(picture)
        layer = np.dstack([picture * cover, cover]).astype(np.float32)
        pan = speed * log_uniform(rng, 0.15, 6) * rng.normal(0, 1, 2)
        if (smear := shutter * float(np.hypot(*pan))) > 1:
            layer = cv2.filter2D(layer, -1, line_kernel(min(smear, 20), np.arctan2(pan[1], pan[0])))
        centre = max(rng.uniform(0.2, 0.8, (PLACES_TRIED, 2)) * picture.shape[::-1], key=lambda at: _busy(picture, at))
        return _filmed(layer, rng, count, side, speed, centre, pan)


def _read(path: Path) -> np.ndarray:
    try:
        picture = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_GRAYSCALE)
    except (OSError, cv2.error):
        picture = None
    if picture is None:
        raise UsageError(f"{path}: cannot read this photograph; take it out of the folder")
    zoom = min(LONGEST_SIDE / max(picture.shape), 1)
    if zoom * min(picture.shape) < SHORTEST_SIDE:
        raise UsageError(f"{path}: this photograph is too small or too narrow; take it out of the folder")
    return cv2.resize(picture, None, fx=zoom, fy=zoom, interpolation=cv2.INTER_AREA)


def _printed(codes: np.ndarray, rng: Generator) -> np.ndarray:
    """At some size, focus and contrast, and now and then as a negative."""
    zoom = log_uniform(rng, 0.55, 1.4)
    kernel = cv2.INTER_AREA if zoom < 1 else cv2.INTER_LANCZOS4
    picture = cv2.resize(codes, None, fx=zoom, fy=zoom, interpolation=kernel).astype(np.float32) / 255
    picture **= log_uniform(rng, 0.7, 1.4)
    if rng.random() < SOFT_SHARE:
        picture = cv2.GaussianBlur(picture, (0, 0), log_uniform(rng, 0.5, 2.5))
    contrast = rng.uniform(0.55, 1.15)
    return (1 - picture if rng.random() < 0.2 else picture) * contrast + rng.random() * (1 - contrast)


def _outline(rng: Generator, shape: tuple[int, ...], side: int) -> np.ndarray:
    height = smooth_noise(rng, shape, side * rng.uniform(0.25, 0.6)) + rng.uniform(0, 0.2) * smooth_noise(
        rng, shape, 12
    )
    slope = np.hypot(*np.gradient(height)) + 1e-4
    return np.clip((height - 0.5) / (slope * log_uniform(rng, 1.2, 4)) + 0.5, 0, 1)


def _busy(picture: np.ndarray, place: np.ndarray) -> float:
    left, top = np.maximum(place - 40, 0).astype(int)
    return float(np.diff(picture[top : top + 80 : 2, left : left + 80 : 2]).std())


def _filmed(
    layer: np.ndarray, rng: Generator, count: int, side: int, speed: float, centre: np.ndarray, pan: np.ndarray
) -> np.ndarray:
    grid = (np.indices((side, side), np.float32)[::-1].transpose(1, 2, 0) - side / 2) * rng.choice([-1, 1], 2)
    shake = speed * log_uniform(rng, 0.02, 0.6)
    tilt = rng.choice([0, np.pi / 2]) + rng.normal(0, rng.choice([0.03, 0.5]))
    roll, growth = min(speed, 1) * rng.normal(0, 0.003, 2)
    bend = np.dstack([smooth_noise(rng, (side, side), side / 3) for _ in range(2)])
    bend *= speed * log_uniform(rng, 0.01, 0.4)
    views = []
    for time in np.arange(count) - count / 2:
        cos, sin = np.exp(growth * time) * np.array([np.cos(tilt + roll * time), np.sin(tilt + roll * time)])
        shift = centre + pan * time + rng.normal(0, 1, 2) * shake
        places = cv2.transform((grid + bend * time).astype(np.float32), np.c_[[[cos, -sin], [sin, cos]], shift])
        views.append(cv2.remap(layer, places, None, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REFLECT))
    return np.stack(views)
