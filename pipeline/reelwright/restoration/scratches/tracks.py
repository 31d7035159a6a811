"""Follows a line from picture to picture, and judges it by how it moves against the scene around it."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum

import cv2
import numpy as np

from reelwright.restoration.scratches.line import SOUND, Line
from reelwright.restoration.scratches.search import FLANK

# All lengths are in pixels at about SD size, and speeds in those per picture.
FARTHEST_STEP = 2.2
SURROUNDINGS = 18
OFFSETS = np.arange(-SURROUNDINGS, SURROUNDINGS + 1)
SAMPLED_ROWS = 72
# In units: the mismatch of two aligned rows that grain alone explains.
GRAIN = 0.01
# No row is trusted to better than this, so that one sharp thing passing by cannot decide.
ROW_ERROR = 0.2
# A step of the scene that is less certain than this is not used.
SCENE_ERROR = 0.15
# A line has gone if less than this share of it is where the scene went.
GONE = 0.25

SHORTEST_LIFE = 4
FASTEST_DRIFT = 0.7
# The unevenness of a line's steps against the scene that measuring explains.
LEAST_JITTER = 0.18
# That unevenness as a share of the line's own or the scene's: 1 or more if the two are unrelated.
SHAKES_ALONG, SHAKES_APART = 0.55, 0.75
# A scene that travels this far has moved, and a line that covers under this share of the way has not gone along.
TRAVEL, LEFT_BEHIND = 4.0, 0.3
# Shares of the picture's height. One sign is enough for a tall line, and a shorter one needs two.
TALL, SHORTEST = 0.7, 0.35


class Verdict(Enum):
    SCRATCH = "scratch"
    SCENE = "scene"
    DOUBTFUL = "doubtful"


@dataclass(frozen=True)
class Lines:
    """The lines of one picture."""

    lines: list[Line]
    luma: np.ndarray
    blurred: np.ndarray
    covered: np.ndarray
    """1 on every line and 0 elsewhere, in float32."""


@dataclass(frozen=True)
class Step:
    """What became of a line in an adjacent picture."""

    line: int | None
    """Which line it is there."""
    own: float
    scene: float
    """How far the line and the scene beside it moved to the right. NaN where that is not known."""
    gone: bool
    """The scene was followed, and the line is no longer in it."""


def follow(own: Lines, other: Lines, flow: np.ndarray) -> list[Step]:
    """One step for each of `own`'s lines. `flow` (2, h, w) leads to `other`, in pixels of its own size."""
    return [_step(line, own, other, flow) for line in own.lines]


def _step(line: Line, own: Lines, other: Lines, flow: np.ndarray) -> Step:
    height, width = own.luma.shape
    rows = np.linspace(0, height - 1, min(SAMPLED_ROWS, height)).astype(int)
    centres, plain = line.centres(height)[rows], line.strengths(height)[rows] / line.strength.max() + 1e-6
    x, y = np.broadcast_arrays(centres[:, None] + OFFSETS, rows[:, None])
    across, down = _flow_beside(flow, x, y, own.luma.shape)
    beside = (np.abs(OFFSETS) > SOUND) & (x > 1) & (x < width - 2)
    beside &= _sample(own.covered, x, y) + _sample(other.covered, x + across, y + down) == 0
    rest, trust = _rest_of_step(_sample(own.blurred, x, y), _sample(other.blurred, x + across, y + down), beside)
    trust *= plain
    correction = np.average(rest, weights=trust)
    scene = float(np.average(across[:, 0], weights=trust) + correction) if trust.sum() > SCENE_ERROR**-2 else np.nan
    here = _sample(own.luma, x, y)
    moves = {
        index: float(np.average(candidate.centres(height)[rows] - centres, weights=plain))
        for index, candidate in enumerate(other.lines)
        if candidate.light == line.light
    }
    nearest = min(moves, key=lambda index: abs(moves[index]), default=None)
    if nearest is not None and abs(moves[nearest]) <= FARTHEST_STEP:
        # The fitted centres of a line in the scene are restless, since it is no Gaussian. Its pixels are not.
        there = _sample(other.luma, x + moves[nearest], y + down)
        profile, moved = (np.average(strip, 0, plain)[None] for strip in (here, there))
        rest, _ = _rest_of_step(profile, moved, np.abs(OFFSETS)[None] <= FLANK)
        return Step(nearest, moves[nearest] + float(rest[0]), scene, gone=False)
    there = _sample(other.luma, x + across + correction, y + down)
    gone = np.isfinite(scene) and 0 < _ridge(here, trust, line.light) > _ridge(there, trust, line.light) / GONE
    return Step(None, np.nan, np.nan, bool(gone))


def _sample(image: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return cv2.remap(image, x.astype(np.float32), y.astype(np.float32), cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)


def _flow_beside(flow: np.ndarray, x: np.ndarray, y: np.ndarray, size: tuple[int, ...]) -> list[np.ndarray]:
    """One vector for each row, from both ends of the strip: a scratch drags the flow on top of it along."""
    scales = flow.shape[2] / size[1], flow.shape[1] / size[0]
    ends = [(places[:, [0, -1]] + 0.5) * scale - 0.5 for places, scale in zip((x, y), scales, strict=True)]
    return [_sample(part, *ends).mean(axis=1, keepdims=True) / scale for part, scale in zip(flow, scales, strict=True)]


def _rest_of_step(here: np.ndarray, there: np.ndarray, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lucas-Kanade along each row of two roughly aligned strips: the shift that is left, and one over its variance."""
    slope, difference = np.gradient(here + there, axis=1) / 2 * usable, (here - there) * usable
    difference -= difference.sum(axis=1, keepdims=True) / (usable.sum(axis=1, keepdims=True) + 1e-6) * usable
    energy = (slope**2).sum(axis=1) + 1e-9
    rest = ((slope * difference).sum(axis=1) / energy).clip(-1.5, 1.5)
    misfit = ((difference - rest[:, None] * slope) ** 2).mean(axis=1) + GRAIN**2
    return rest, 1 / (4 * misfit / energy + ROW_ERROR**2)


def _ridge(strip: np.ndarray, weights: np.ndarray, light: bool) -> float:
    """How far the strip's middle, give or take two columns, stands out from its flanks."""
    mean = np.average(strip, axis=0, weights=weights) * (1 if light else -1)
    middle = np.arange(SURROUNDINGS - 2, SURROUNDINGS + 3)
    return float((mean[middle] - (mean[middle - FLANK] + mean[middle + FLANK]) / 2).max())


@dataclass(frozen=True)
class Followed:
    lines: list[Line]
    backward: list[Step]
    forward: list[Step]


def judge(window: Mapping[int, Followed], index: int) -> Verdict:
    """The verdict on a line of the window's centre."""
    before, ended_before, heights_before = _walk(window, index, -1)
    after, ended_after, heights_after = _walk(window, index, 1)
    steps = np.array([*(-before[::-1]), *after]).reshape(-1, 2)
    height = np.median([window[0].lines[index].height, *heights_before, *heights_after])
    own, scene = steps.T
    if height < SHORTEST or len(steps) + 1 < SHORTEST_LIFE or abs(own.mean()) > FASTEST_DRIFT:
        return Verdict.SCENE
    own_travel, scene_travel = steps[np.isfinite(scene)].sum(axis=0)
    scene_moves = abs(scene_travel) > TRAVEL
    shake, jitter = max(_jitter(own), _jitter(scene)), _jitter(own - scene)
    left_behind = scene_moves and abs(own_travel) < LEFT_BEHIND * abs(scene_travel)
    if not left_behind and shake > LEAST_JITTER and 0 < jitter < SHAKES_ALONG * shake:
        return Verdict.SCENE
    signs = jitter > max(LEAST_JITTER, SHAKES_APART * shake), left_behind, ended_before or ended_after
    if sum(signs) >= (1 if height >= TALL else 2):
        return Verdict.SCRATCH
    return Verdict.SCENE if scene_moves or (height < TALL and not any(signs)) else Verdict.DOUBTFUL


def _walk(window: Mapping[int, Followed], index: int, direction: int) -> tuple[np.ndarray, bool, list[float]]:
    """The line's and the scene's steps away from the centre, whether the line then vanished, and its heights."""
    steps, heights, offset, gone = [], [], 0, False
    while offset + direction in window:
        step = (window[offset].forward if direction > 0 else window[offset].backward)[index]
        if step.line is None:
            gone = step.gone
            break
        index, offset = step.line, offset + direction
        steps.append((step.own, step.scene))
        heights.append(window[offset].lines[index].height)
    return np.array(steps).reshape(-1, 2), gone, heights


def _jitter(steps: np.ndarray) -> float:
    """The mean change from step to step, without the two greatest, which one bad measurement makes."""
    changes = np.abs(np.diff(steps))
    changes = np.sort(changes[np.isfinite(changes)])
    return float(changes[:-2].mean()) if len(changes) >= SHORTEST_LIFE else 0.0
