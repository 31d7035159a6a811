"""Clips for the census to learn from: generated or real, with things that look like dirt, and with dirt or without."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import cv2
import numpy as np
from numpy.random import Generator

from reelwright.media import read_frames, to_array
from reelwright.pixels import PixelFormat, Planes
from reelwright.synthetic.damage import add_dirt, add_flicker, add_grain
from reelwright.synthetic.dust import Dust, read_outlines
from reelwright.synthetic.lookalikes import add_lookalike
from reelwright.synthetic.scenes import render_scene
from reelwright.synthetic.textures import log_uniform
from reelwright.training.enhance.footage import split_footage

SIZES = (128, 192), (192, 288), (256, 416)
LENGTHS, LENGTH_SHARES = (5, 10, 14, 22), (0.1, 0.4, 0.35, 0.15)
# Making a scene costs as much as judging it, so this many clips in a row are made from one.
CLIPS_PER_SCENE = 3
# Of the scenes, where there is footage; and of the clips.
REAL_SHARE, GREY_SHARE = 0.55, 0.4


@dataclass(frozen=True)
class Family:
    """Clips with one kind of dust, numbered from `first`. The rest are shares."""

    first: int
    dust: Callable[[Generator, Sequence[np.ndarray]], Dust]
    sizes: tuple[float, float, float]
    with_lookalike: float
    clean: float
    dusty: float
    """Of those that are not clean. The others have only blotches."""
    out_of_focus: float = 0


FAMILIES = (
    Family(0, Dust.random, (0.3, 0.55, 0.15), 0.55, 0.25, 0.7),
    Family(3_000_000, Dust.spots, (0, 0.55, 0.45), 0.35, 0.1, 1),
    Family(6_000_000, Dust.powder, (0.3, 0.6, 0.1), 0.25, 0.15, 1, out_of_focus=0.6),
)


def _family_of(number: int) -> Family:
    return [family for family in FAMILIES if family.first <= number][-1]


@dataclass(frozen=True)
class Clip:
    format: PixelFormat
    pictures: list[Planes]
    truth: np.ndarray
    """(T, H, W): the first plane without the dirt."""


class Clips:
    """The same number always gives the same clip. A file that ends in `.gz` holds outlines of dust."""

    def __init__(self, material: Sequence[Path]) -> None:
        self._outlines = [outline for path in material if path.suffix == ".gz" for outline in read_outlines(path)]
        self._films = split_footage([path for path in material if path.suffix != ".gz"])[0].stretches
        self._scene = lru_cache(1)(self._make_scene)

    def __getitem__(self, number: int) -> Clip:
        rng, family = np.random.default_rng([17, number]), _family_of(number)
        time, rows, columns = rng.choice([1, -1]), rng.choice([1, -1], p=[0.8, 0.2]), rng.choice([1, -1])
        clean = np.ascontiguousarray(self._scene(number // CLIPS_PER_SCENE)[::time, ::rows, ::columns]).copy()
        for _ in range((rng.random() < family.with_lookalike) * rng.choice([1, 2], p=[0.85, 0.15])):
            add_lookalike(rng, clean)
        if family.out_of_focus and rng.random() < family.out_of_focus:  # as old lenses and many copyings leave it
            blur = rng.uniform(0.5, 1.5)
            clean = np.stack([cv2.GaussianBlur(frame, (0, 0), blur) for frame in clean])
        if rng.random() < 0.2:  # what the flicker stage leaves, or light that it keeps
            clean = add_flicker(rng, clean, log_uniform(rng, 0.05, 0.8))
        soiled = clean if rng.random() < family.clean else self._soiled(rng, clean, family)
        format = PixelFormat("grey") if rng.random() < GREY_SHARE else PixelFormat("yuv", 8, (2, 2))
        grain = (
            add_grain(
                rng,
                np.full(clean.shape[:3], 0.5, np.float32),
                rng.choice([0, log_uniform(rng, 0.003, 0.025)], p=[0.25, 0.75]),
            )
            - 0.5
        )
        quality = int(rng.integers(60, 95)) if rng.random() < 0.25 else None
        pictures, truth = (
            [_stored(*each, format, quality) for each in zip(frames, grain, strict=True)] for frames in (soiled, clean)
        )
        return Clip(format, pictures, np.stack([planes[0] for planes in truth]))

    def _make_scene(self, number: int) -> np.ndarray:
        rng = np.random.default_rng([19, number])
        shares = _family_of(number * CLIPS_PER_SCENE).sizes
        (height, width), count = SIZES[rng.choice(len(SIZES), p=shares)], rng.choice(LENGTHS, p=LENGTH_SHARES)
        if not self._films or rng.random() > REAL_SHARE:
            return render_scene(number, count, height, width, colour=True, arena=rng.random() < 0.4)
        odds = np.sqrt([len(film.frames) for film in self._films])
        film, pace = self._films[rng.choice(len(odds), p=odds / odds.sum())], rng.choice([1, 2], p=[0.7, 0.3])
        run = film.frames[rng.integers(max(len(film.frames) - pace * count, 0) + 1) :][: pace * count]
        whole = max(height / film.info.height, width / film.info.width)
        scale, corner = log_uniform(rng, whole, max(whole, 1)), rng.random(2)
        rows, columns = int(height / scale), int(width / scale)
        top, left = (corner * [film.info.height - rows + 1, film.info.width - columns + 1]).astype(int)
        frames = []
        for planes in list(read_frames(film.source, film.info, run))[::pace]:
            crop = np.atleast_3d(to_array(planes, film.info.video))[top : top + rows, left : left + columns]
            crop = np.broadcast_to(crop, (*crop.shape[:2], 3)) / np.float32(film.info.format.peak)
            frames.append(cv2.resize(crop, (width, height), interpolation=cv2.INTER_AREA))
        return np.stack(frames) ** np.float32(log_uniform(rng, 0.6, 1.3))

    def _soiled(self, rng: Generator, clean: np.ndarray, family: Family) -> np.ndarray:
        frames, kind = clean.copy(), rng.random()
        dust = family.dust(rng, self._outlines) if kind < family.dusty else None
        blotches, soft = log_uniform(rng, 0.02, 3) * (kind > 0.25), rng.choice([0, rng.uniform(0, 0.4)])
        tint, tints = rng.normal(0, rng.choice([0, 0.1], p=[0.8, 0.2]), 3), rng.choice([0, 0.1], p=[0.75, 0.25])
        for frame in frames:
            opacity = add_dirt(rng, frame, blotches, 0.01, soft) + (dust.settle(rng, frame) if dust else 0)
            frame += opacity.clip(max=1)[..., None] * np.float32(tint + rng.normal(0, tints, 3))
        return frames


def _stored(frame: np.ndarray, grain: np.ndarray, format: PixelFormat, quality: int | None) -> Planes:
    luma, red, blue = cv2.split(cv2.cvtColor(frame.astype(np.float32, copy=False), cv2.COLOR_RGB2YCrCb))
    halved = (cv2.resize(plane, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA) for plane in (blue, red))
    planes = [np.rint(255 * plane.clip(0, 1)).astype(np.uint8) for plane in (luma + grain, *halved)]
    if quality:
        planes[0] = cv2.imdecode(
            cv2.imencode(".jpg", planes[0], [cv2.IMWRITE_JPEG_QUALITY, quality])[1], cv2.IMREAD_GRAYSCALE
        )
    return tuple(planes[: format.colour_planes])
