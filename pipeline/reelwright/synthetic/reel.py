"""The demo reel: a title card, a train on a viaduct and a regatta, all drawn here."""

from collections.abc import Iterator

import cv2
import numpy as np
from numpy.random import Generator

from reelwright.synthetic.damage import Damaged, damage_shot
from reelwright.synthetic.textures import fractal_noise

HEIGHT, WIDTH = 360, 480
# Scenery is drawn this wide, so that the camera has room to pan.
STAGE_WIDTH = 800


def demo_reel() -> list[Damaged]:
    """Its shots, in order."""
    rng = np.random.default_rng(1903)
    shots = _title_card(24), _viaduct(rng, 56), _regatta(rng, 40)
    return [damage_shot(_photographed(shot), seed, flicker=1.2, dirt=2) for seed, shot in enumerate(shots)]


def _photographed(frames: Iterator[np.ndarray]) -> np.ndarray:
    y, x = np.indices((HEIGHT, WIDTH), np.float32)
    vignette = 1 - 0.3 * ((x / WIDTH * 2 - 1) ** 2 + (y / HEIGHT * 2 - 1) ** 2) ** 1.5 / 2
    return np.stack([0.05 + 0.85 * vignette * cv2.GaussianBlur(frame, (0, 0), 0.7) for frame in frames])


def _title_card(count: int) -> Iterator[np.ndarray]:
    card = np.full((HEIGHT, WIDTH), 45, np.uint8)
    for inset, thickness in ((28, 3), (37, 1)):
        cv2.rectangle(card, (inset, inset), (WIDTH - inset, HEIGHT - inset), 205, thickness)
    for text, scale, baseline in (("REELWRIGHT", 1.5, 175), ("A day by the sea", 0.8, 225)):
        (width, _), _ = cv2.getTextSize(text, cv2.FONT_HERSHEY_TRIPLEX, scale, 2)
        cv2.putText(card, text, ((WIDTH - width) // 2, baseline), cv2.FONT_HERSHEY_TRIPLEX, scale, 225, 2, cv2.LINE_AA)
    return iter([card.astype(np.float32) / 255] * count)


def _landscape(rng: Generator, ridges: list[tuple[int, float, float]]) -> np.ndarray:
    """Clouds, and ridges of a given row, height and tone in front of them."""
    shape = HEIGHT, STAGE_WIDTH
    rows = np.arange(HEIGHT, dtype=np.float32)[:, None]
    clouds = cv2.resize(fractal_noise(rng, (2 * HEIGHT, STAGE_WIDTH), 0.55), shape[::-1])
    picture = 0.66 + 0.25 * rows / HEIGHT + 0.11 * np.tanh(clouds)
    for row, height, tone in ridges:
        crest = row + height * fractal_noise(rng, (1, STAGE_WIDTH), 0.5)
        land = tone * (1 + (0.75 - tone) * 0.3 * fractal_noise(rng, shape, 0.95))
        picture += np.clip(rows - crest, 0, 1) * (land - picture)
    return picture.astype(np.float32)


def _pan(stage: np.ndarray, left: float) -> np.ndarray:
    return cv2.getRectSubPix(stage, (WIDTH, HEIGHT), (left + (WIDTH - 1) / 2, (HEIGHT - 1) / 2))


def _box(picture: np.ndarray, left: float, top: float, width: float, height: float, tone: float) -> None:
    picture[int(top) : int(top + height), max(int(left), 0) : max(int(left + width), 0)] = tone


def _viaduct(rng: Generator, count: int) -> Iterator[np.ndarray]:
    scenery = _landscape(rng, [(140, 17, 0.58), (200, 14, 0.45), (290, 16, 0.27)])
    y, x = np.indices(scenery.shape)
    masonry = 0.6 + 0.045 * fractal_noise(rng, scenery.shape, 1.1) - 0.1 * (y % 7 == 0) - 0.25 * (abs(y - 229) < 2)
    stone = (y >= 220) & (np.hypot(x % 90 - 45, np.minimum(y - 275, 0)) > 35)
    scenery[stone] = masonry[stone]
    steam = fractal_noise(rng, scenery.shape, 0.75)
    for time in range(count):
        stage, front = scenery.copy(), 330 + 4 * time
        behind = np.maximum(front - 10 - x, 0)
        plume = np.exp(-(((y - 182 + 5.5 * np.sqrt(behind)) / (1 + 1.5 * np.sqrt(behind))) ** 2) - behind / 260)
        stage += np.clip(plume * (behind > 0) * (1 + 0.3 * np.roll(steam, -time, 0)), 0, 1) * (0.97 - stage)
        for left, top, width, height in ((-46, 197, 46, 17), (-62, 188, 18, 26), (-13, 182, 7, 16), (-30, 192, 8, 6)):
            _box(stage, front + left, top, width, height, 0.08)
        for carriage in range(front - 126, front - 330, -64):
            _box(stage, carriage, 191, 60, 23, 0.17)
            for window in range(4, 54, 11):
                _box(stage, carriage + window, 196, 7, 8, 0.8)
        for wheel in range(front - 8, front - 320, -16):
            cv2.circle(stage, (wheel, 215), 5, 0.04, -1)
        yield _pan(stage, 40 + 1.6 * time)


def _regatta(rng: Generator, count: int) -> Iterator[np.ndarray]:
    scenery = 0.8 * _landscape(rng, [(185, 9, 0.42)])
    swell = [cv2.resize(fractal_noise(rng, (640, 200), 0.9), (STAGE_WIDTH, HEIGHT - 205)) for _ in range(2)]
    for time in range(count):
        stage = scenery.copy()
        stage[205:] = 0.36 + 0.06 * (np.cos(time / 9) * swell[0] + np.sin(time / 9) * swell[1])
        for start, waterline, size, speed in ((520, 222, 0.45, -0.6), (300, 245, 0.8, 0.9), (420, 305, 1.5, 2.0)):
            place = start + speed * time, waterline + 1.5 * size * np.sin(time / 5 + start)
            hull, mainsail = [(-48, -10), (52, -12), (36, 2), (-42, 2)], [(0, -125), (0, -17), (-46, -17)]
            for outline, tone in ((hull, 0.1), (mainsail, 0.95), ([(4, -112), (50, -15), (6, -17)], 0.8)):
                cv2.fillPoly(stage, [np.rint(size * np.array(outline) + place).astype(np.int32)], tone)
        yield _pan(stage, 170 + 0.7 * time)
