"""Training examples for the dirt judge: clean clips, soiled, and aligned by the product's own flow."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import cv2
import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from reelwright.motion.stage import Motion, MotionSettings
from reelwright.motion.warp import box_blur, dilate, pixel_grid, resize, size_of
from reelwright.pixels import PixelFormat
from reelwright.restoration.dirt.evidence import HALF, Evidence, with_views
from reelwright.restoration.dirt.fill import surroundings
from reelwright.restoration.dirt.judge import overview
from reelwright.restoration.dirt.tiles import CELL
from reelwright.stages.batch import Batch
from reelwright.stages.runner import run_stages
from reelwright.stages.stage import Pass, ShotFacts, Stage, Window
from reelwright.synthetic.damage import add_dirt, add_flicker, add_grain
from reelwright.synthetic.textures import log_uniform

PICTURES = 8
CLIP_SHAPE = (2 * PICTURES - 1, 160, 224)
# In pixels: the most that a jerky film's pictures stray in the gate.
WEAVE = 3
# Shares of the clips that have no dirt at all, and of the examples that lie within two pictures of a shot's end.
CLEAN_SHARE, END_SHARE = 0.15, 0.3
# Of the marks. More than usual, so that the judge does not take every huge blotch for part of the scene.
HUGE_SHARE = 0.02
# Of a clip's marks, on average. Without them the judge leaves soft spots, glows and mould.
SOFT_SHARE = 0.2
# Of the clips, those with flashes. A judge that knows soft marks would otherwise erase them.
FLASH_SHARE = 0.2
# Dirt that hides less of the picture than this is none.
SHEER = 0.03
# In units. Dirt fainter than the first is none; an error of the second is plain to see.
FAINT, PLAIN = 0.02, 0.1


@dataclass(frozen=True)
class Example:
    """In half precision, so that many fit in memory."""

    overview: Tensor
    cell_worth: Tensor
    """(1, h, w): the most that a repair in each cell is worth."""
    pixels: Tensor
    """(9, H, W): picture, four aligned neighbours, surroundings, truth, a repair's worth, and 1 near dirt."""


def takes_of(clip: np.ndarray, rng: Generator) -> Iterator[np.ndarray]:
    """Runs of `PICTURES` from a clip of `CLIP_SHAPE`, since making one costs more than soiling it.

    Three keep its pace, one is twice as fast, and one is as jerky as a hand-cranked film.
    """
    middle = PICTURES // 2
    uneven = clip[np.cumsum([0, *rng.integers(1, 3, PICTURES - 1)])]
    padded = np.pad(uneven, ((0, 0), (0, WEAVE), (0, WEAVE)), "reflect")
    (height, width), corners = clip.shape[1:], rng.integers(WEAVE + 1, size=(PICTURES, 2))
    jerky = np.stack([image[y : y + height, x : x + width] for image, (y, x) in zip(padded, corners, strict=True)])
    takes = (
        clip[:PICTURES],
        clip[::-2, ::-1, ::-1],
        clip[::-1, :, ::-1][:PICTURES],
        jerky,
        clip[middle:, ::-1][:PICTURES],
    )
    return map(np.ascontiguousarray, takes)


def examples_of(clip: np.ndarray, rng: Generator, soft: bool = False) -> Iterator[Example]:
    """`clip` is grey, and one of the `takes_of` a longer one. `soft` adds marks without a clear rim, and flashes."""
    truth, frames, opacity = _soiled(clip, rng, soft)
    count, height, width = frames.shape
    reduction = rng.choice([1, 2, 3, 4, 5], p=[0.04, 0.26, 0.3, 0.34, 0.06])
    stages = [Motion(MotionSettings(pixels=int(height * width / reduction**2))), _Sights()]
    batches = run_stages(stages, [(frame,) for frame in frames], PixelFormat("grey"), ShotFacts(count), range(count))
    for index, picture in enumerate(Batch.joined(list(batches)).singles()):
        if not 2 <= index < count - 2 and rng.random() > END_SHARE:
            continue
        aligned, seen = picture.found["aligned"][0], picture.found["overview"][0]
        dirty, clean = torch.from_numpy(opacity[index] > SHEER)[None].float(), torch.from_numpy(truth[index])[None]
        half = picture.found[HALF][0]
        around = resize(surroundings(half, resize(dirty, size_of(half))), size_of(dirty))
        worth = _worth((aligned[:1] - clean).abs() * dirty, dirty)
        pixels = torch.cat([aligned, around, clean, worth, dilate(dirty, 1)]).half()
        yield Example(seen.half(), functional.max_pool2d(worth, CELL), pixels)


class _Sights(Stage):
    """Finds all that the judge might be shown of each picture."""

    def passes(self) -> Sequence[Pass]:
        return Pass(lambda window: with_views(window.batch, 1)), Pass(self._see, reach=2)

    def _see(self, window: Window) -> Batch:
        batch, evidence = window.batch, Evidence.gather(window, 1)
        everywhere = pixel_grid(batch.size, batch.device).flatten(1).expand(len(batch), -1, -1)
        aligned = evidence.seen_at(range(1), everywhere).view(len(batch), -1, *batch.size)
        return batch.with_found(
            aligned=aligned, overview=overview(evidence.half, evidence.differences, evidence.visible)
        )


def _worth(error: Tensor, dirty: Tensor) -> Tensor:
    """What repairing each pixel is worth. A pixel of a large mark counts less: large things are mostly the scene's."""
    crowding = box_blur(dirty, 16)
    return (error / PLAIN).clamp(max=2) * (error > FAINT) * (1 - 0.75 * (2 * crowding - 0.25).clamp(0, 1))


def _with_flashes(clip: np.ndarray, rng: Generator) -> np.ndarray:
    """Light or shade that falls on a wide part of the scene, or all of it, in two single pictures."""
    lit, (y, x) = clip.copy(), np.indices(clip.shape[1:])
    for time in rng.choice(len(clip), 2, replace=False):
        row, column = rng.uniform(0, clip.shape[1:])
        pool = np.exp(-((np.hypot(y - row, x - column) / log_uniform(rng, 35, 400)) ** rng.uniform(2, 6)))
        lit[time] *= (1 + log_uniform(rng, 0.15, 1) * pool) ** rng.choice([1, -1], p=[0.8, 0.2])
    return lit.clip(0, 1)


def _soiled(clip: np.ndarray, rng: Generator, soft: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The truth, the 8-bit frames and the dirt's opacity. The flicker is what the stage before might leave."""
    softness = rng.choice([0, log_uniform(rng, 0.5, 1.4)], p=[0.8, 0.2])
    if rng.random() < 0.15:  # haze and shallow focus: a scene that is much softer than the dirt on it
        blur, contrast = log_uniform(rng, 0.6, 2.5), rng.uniform(0.4, 1)
        clip = np.stack([cv2.GaussianBlur(image, (0, 0), blur) for image in clip]) * contrast
        clip += rng.uniform(0, 1 - contrast)
    truth = add_flicker(rng, clip, rng.choice([0, log_uniform(rng, 0.03, 0.4)]))
    if soft and rng.random() < FLASH_SHARE:
        truth = _with_flashes(truth, rng)
    frames = truth.copy()
    amount = 0 if rng.random() < CLEAN_SHARE else log_uniform(rng, 0.4, 3)
    soft_share = rng.uniform(0, 2 * SOFT_SHARE) if soft else 0
    opacity = np.stack([add_dirt(rng, frame, amount, HUGE_SHARE, soft_share) for frame in frames])
    # Dirt that was printed in from the negative is as soft and as grainy as the picture; dirt on the print is not.
    if softness:
        truth, frames, opacity = (
            np.stack([cv2.GaussianBlur(image, (0, 0), softness) for image in images])
            for images in (truth, frames, opacity)
        )
    grain = add_grain(rng, np.full_like(clip, 0.5), log_uniform(rng, 0.002, 0.035)) - 0.5
    frames += grain * (1 - opacity * rng.choice([1, rng.random()], p=[0.6, 0.4]))
    # Taking flicker out scales the dirt too, so it is not always as black or as white as it was.
    gain = np.float32(rng.uniform(0.8, 1.15))
    truth, frames = (np.clip(images * gain, 0, 1) for images in (truth + grain, frames))
    codes = np.rint(frames * 255).astype(np.uint8)
    if rng.random() < 0.15:
        quality = [cv2.IMWRITE_JPEG_QUALITY, int(rng.integers(50, 92))]
        codes = np.stack(
            [cv2.imdecode(cv2.imencode(".jpg", image, quality)[1], cv2.IMREAD_GRAYSCALE) for image in codes]
        )
    return truth.astype(np.float32), codes, opacity
