"""Real picture that looks like damage: balls, weather, sparks, flashes, lettering, inserts and cartoons."""

from collections.abc import Callable

import cv2
import numpy as np
from numpy.random import Generator

from reelwright.synthetic.textures import log_uniform

Draw = Callable[[np.ndarray, float], object]
"""Paints a thing on a canvas of bytes, as it is at a time in frames."""
# OpenCV's drawing takes positions in these parts of a pixel.
SHIFT = 3


def add_lookalike(rng: Generator, frames: np.ndarray) -> None:
    """Paint one kind of thing, chosen at random, into RGB `frames` (count, H, W, 3) in 0..1."""
    kinds = (_balls, _streaks, _flakes, _sparks, _debris, _flashes, _roll, _counter, _insert, _cartoon)
    odds = np.array([3, 2, 2, 1.5, 1.5, 2, 1, 1, 0.6, 0.8])
    kinds[rng.choice(len(kinds), p=odds / odds.sum())](rng, frames)


def _paint(rng: Generator, frames: np.ndarray, colour: np.ndarray, draw: Draw, opacity: float = 1) -> None:
    softness, canvas = rng.uniform(0.3, 1), np.empty(frames.shape[1:3], np.uint8)
    for time, frame in enumerate(frames):
        canvas.fill(0)
        draw(canvas, time)
        cover = cv2.GaussianBlur(canvas * np.float32(opacity / 255), (0, 0), softness)
        frame += cover[..., None] * (np.float32(colour) - frame)


def _point(place: np.ndarray) -> tuple[int, int]:
    return int(place[0] * 2**SHIFT), int(place[1] * 2**SHIFT)


def _stroke(canvas: np.ndarray, ends: np.ndarray, width: float) -> None:
    cv2.line(canvas, _point(ends[0]), _point(ends[1]), 255, max(round(width), 1), cv2.LINE_AA, SHIFT)


def _polygon(canvas: np.ndarray, centre: np.ndarray, rim: np.ndarray) -> None:
    corners = (centre + np.c_[rim.real, rim.imag]) * 2**SHIFT
    cv2.fillPoly(canvas, [corners.astype(np.int32)], 255, cv2.LINE_AA, SHIFT)


def _extent(frames: np.ndarray) -> np.ndarray:
    return np.array(frames.shape[2:0:-1], float)


def _light(rng: Generator, warm: float = 0.0) -> np.ndarray:
    return rng.uniform(0.75, 1) * (1 - warm * rng.random() * np.array([0, rng.uniform(0.05, 0.4), 0.7]))


def _any_colour(rng: Generator) -> np.ndarray:
    return [_light(rng), np.full(3, rng.uniform(0, 0.2)), rng.random(3), rng.uniform(0.4, 1, 3)][rng.integers(4)]


def _dim(rng: Generator, frames: np.ndarray) -> None:
    frames *= rng.choice([1, rng.uniform(0.25, 0.9)], p=[0.3, 0.7])


def _balls(rng: Generator, frames: np.ndarray) -> None:
    for _ in range(rng.choice([1, 1, 2, 4])):
        _paint(rng, frames, _any_colour(rng), _ball(rng, _extent(frames)), rng.choice([1, rng.uniform(0.5, 1)]))


def _ball(rng: Generator, extent: np.ndarray) -> Draw:
    width, shutter, start = log_uniform(rng, 3, 24), rng.uniform(0, 0.5), rng.uniform(0, 2 * extent[0])
    across, hop, beat = rng.normal(0, 30), rng.uniform(0, 0.9) * extent[1], rng.uniform(0.05, 0.45)
    phase, floor = rng.uniform(0, 7), rng.uniform(hop, extent[1])

    def draw(canvas: np.ndarray, time: float) -> None:
        times = time + np.array([0, shutter])
        x = np.abs((start + across * times) % (2 * extent[0]) - extent[0])
        _stroke(canvas, np.c_[x, floor - hop * np.abs(np.sin(beat * times + phase))], width)

    return draw


def _swarm(
    rng: Generator, frames: np.ndarray, crowd: float, life: int, draw: Callable[[np.ndarray, float, np.ndarray], object]
) -> Draw:
    """About `crowd` at a time. `draw` gets each one's age and its own five random numbers."""
    span = len(frames) + life
    births = rng.integers(-life, len(frames), int(crowd * span / life) + 1)
    traits = rng.random((len(births), 5))

    def draw_all(canvas: np.ndarray, time: float) -> None:
        for one in np.flatnonzero((births <= time) & (time < births + life)):
            draw(canvas, time - births[one], traits[one])

    return draw_all


def _streaks(rng: Generator, frames: np.ndarray) -> None:
    extent, life, width = _extent(frames), int(rng.integers(1, 6)), rng.uniform(0.8, 2.2)
    fall, shutter = log_uniform(rng, 15, 120) * np.array([rng.normal(0, 0.3), 1]), rng.uniform(0.1, 0.6)
    variety, scatter = rng.uniform(0, 0.8), rng.uniform(0, 0.25)

    def draw(canvas: np.ndarray, age: float, own: np.ndarray) -> None:
        step = fall * (1 + variety * (own[2] - 0.5)) + [scatter * fall[1] * (own[3] - 0.5), 0]
        place = own[:2] * extent + step * (age - (life - 1) / 2)
        _stroke(canvas, np.stack([place, place + shutter * step]), width)

    _dim(rng, frames)
    swarm = _swarm(rng, frames, log_uniform(rng, 5, 120) * extent.prod() / 1e5, life, draw)
    _paint(rng, frames, _light(rng), swarm, log_uniform(rng, 0.2, 0.9))


def _flakes(rng: Generator, frames: np.ndarray) -> None:
    extent, life, size = _extent(frames), int(log_uniform(rng, 4, 40)), log_uniform(rng, 1, 4)
    fall = log_uniform(rng, 2, 25) * np.array([rng.normal(0, 0.4), rng.choice([1, -1], p=[0.85, 0.15])])
    gusts, flutter, beat = rng.uniform(0, 14), rng.uniform(0, 5), rng.uniform(0.2, 1)

    def draw(canvas: np.ndarray, age: float, own: np.ndarray) -> None:
        step = fall * (0.6 + 0.8 * own[2]) + [gusts * (own[3] - 0.5), 0]
        place = own[:2] * extent + step * (age - life / 2) + [flutter * np.sin(beat * age + 7 * own[4]), 0]
        cv2.circle(canvas, _point(place), int(size * (0.5 + 0.8 * own[2]) * 2**SHIFT), 255, -1, cv2.LINE_AA, SHIFT)

    _dim(rng, frames)
    swarm = _swarm(rng, frames, log_uniform(rng, 5, 120) * extent.prod() / 1e5, life, draw)
    _paint(rng, frames, _light(rng, 0.2) if rng.random() < 0.8 else _any_colour(rng), swarm, rng.uniform(0.4, 1))


def _sparks(rng: Generator, frames: np.ndarray) -> None:
    source, speed, weight = rng.uniform(0.1, 0.9, 2) * _extent(frames), log_uniform(rng, 8, 50), rng.uniform(0, 5)
    heading, fan = rng.normal(-np.pi / 2, 0.8), rng.uniform(0.8, 5)
    shutter, width = rng.uniform(0.05, 0.6), rng.uniform(0.8, 3)

    def draw(canvas: np.ndarray, age: float, own: np.ndarray) -> None:
        angle, ages = heading + fan * (own[0] - 0.5), age + own[2] + np.array([[0.3], [0.3 + shutter]])
        step = speed * (0.5 + own[1]) * np.array([np.cos(angle), np.sin(angle)])
        _stroke(canvas, source + step * ages + [0, weight] * ages**2, width)

    _dim(rng, frames)
    _paint(
        rng,
        frames,
        _light(rng, rng.choice([0, 1])),
        _swarm(rng, frames, log_uniform(rng, 4, 50), int(rng.integers(2, 9)), draw),
    )


def _debris(rng: Generator, frames: np.ndarray) -> None:
    extent, size, life = _extent(frames), log_uniform(rng, 1.5, 9), int(rng.integers(5, 20))
    fall, turns = log_uniform(rng, 5, 45) * np.array([rng.normal(0, 0.4), 1]), np.linspace(0, 2 * np.pi, 6)[:-1]

    def draw(canvas: np.ndarray, age: float, own: np.ndarray) -> None:
        spin = age * (own[3] - 0.5) * 3
        rim = (
            size
            * (0.4 + own[2])
            * (0.6 + 0.6 * own)
            * (np.cos(turns) + 1j * np.sin(turns) * (0.65 + 0.35 * np.cos(spin)))
        )
        _polygon(canvas, own[:2] * extent + fall * (0.6 + 0.8 * own[4]) * (age - life / 2), rim * np.exp(1j * spin))

    _paint(rng, frames, _any_colour(rng), _swarm(rng, frames, log_uniform(rng, 1, 25), life, draw), rng.uniform(0.5, 1))


def _flashes(rng: Generator, frames: np.ndarray) -> None:
    """A gun, a welder or a beacon: again and again at one place."""
    centre, drift, size = rng.uniform(0.1, 0.9, 2) * _extent(frames), rng.normal(0, 0.7, 2), log_uniform(rng, 2.5, 22)
    firing = rng.random(len(frames)) < rng.uniform(0.1, 0.4)
    firing[rng.choice(len(frames), 2, replace=False)] = True
    turns, ragged = np.linspace(0, 2 * np.pi, rng.integers(8, 20))[:-1], rng.uniform(0, 0.7)
    outline = (np.cos(turns) * rng.uniform(1, 2.2) + 1j * np.sin(turns)) * np.exp(1j * rng.uniform(0, 7))

    def draw(canvas: np.ndarray, time: float) -> None:
        if firing[int(time)]:
            reach = size * rng.uniform(0.7, 1.2) * (1 + ragged * rng.uniform(-1, 1, len(turns)))
            _polygon(canvas, centre + drift * time + rng.normal(0, 1.5, 2), outline * reach)

    _dim(rng, frames)
    _paint(rng, frames, _light(rng, rng.choice([0, 1], p=[0.3, 0.7])), draw)


def _letterer(rng: Generator) -> Callable[[np.ndarray, str, np.ndarray], object]:
    font, size, weight = int(rng.integers(5)), log_uniform(rng, 0.3, 1.1), int(rng.choice([1, 1, 2]))
    return lambda canvas, text, at: cv2.putText(
        canvas, text, (int(at[0]), int(at[1])), font, size, 255, weight, cv2.LINE_AA
    )


def _words(rng: Generator) -> str:
    return "".join(rng.choice(list("aeioubcdfghlmnrstABCDHMT0123  .."), rng.integers(6, 26)))


def _roll(rng: Generator, frames: np.ndarray) -> None:
    write, pitch, left = _letterer(rng), rng.uniform(14, 45), rng.uniform(0, 0.4) * frames.shape[2]
    speed, common = log_uniform(rng, 2, 22), rng.choice(["", _words(rng)[:12]])
    lines = [common + _words(rng) for _ in range(int((frames.shape[1] + speed * len(frames)) / pitch) + 2)]
    start = rng.choice([0, rng.uniform(0, frames.shape[1])])

    def draw(canvas: np.ndarray, time: float) -> None:
        for number, line in enumerate(lines):
            write(canvas, line, np.array([left, start + pitch * number - speed * time]))

    frames *= rng.choice([0, rng.uniform(0.2, 1)], p=[0.6, 0.4])
    frames += rng.uniform(0, 0.1)
    _paint(rng, frames, _light(rng, 0.3), draw)


def _counter(rng: Generator, frames: np.ndarray) -> None:
    write, at, first = _letterer(rng), rng.uniform((0, 0.1), (0.6, 1)) * _extent(frames), rng.integers(10**6)
    stride = rng.choice([1, 1, 4, 37])
    _dim(rng, frames)
    colour = _light(rng, 0.4) if rng.random() < 0.8 else _any_colour(rng)
    _paint(rng, frames, colour, lambda canvas, time: write(canvas, f"{first + stride * int(time):07}", at))


def _insert(rng: Generator, frames: np.ndarray) -> None:
    """A title or another picture, for one frame or two."""
    shown = frames[rng.integers(len(frames) - 1) :][: rng.choice([1, 1, 2])]
    write, words, at = _letterer(rng), _words(rng), rng.uniform((0, 0.2), (0.4, 0.9)) * _extent(frames)
    kind = rng.integers(3)
    if kind < 2:
        shown[:] = frames[0, ::-1, ::-1].copy() if kind else rng.choice([rng.uniform(0, 0.15), rng.random()])
    _paint(rng, shown, _light(rng), lambda canvas, _: write(canvas, words, at))


def _cartoon(rng: Generator, frames: np.ndarray) -> None:
    """Flat colours, of which a few parts change from one drawing to the next."""
    extent, hold = _extent(frames), rng.choice([1, 1, 2])
    frames[:] = frames[0].copy() if rng.random() < 0.4 else rng.uniform(0.3, 0.95, 3)
    for part in range(rng.integers(3, 8)):
        draw = _drawn_part(rng, extent, len(frames), hold, lively=part > 1)
        _paint(rng, frames, rng.random(3) * rng.choice([0.2, 1, 1]), draw)


def _drawn_part(rng: Generator, extent: np.ndarray, count: int, hold: int, lively: bool) -> Draw:
    radius, pace = (log_uniform(rng, 3, 18), rng.choice([0, 5, 25])) if lively else (rng.uniform(25, 70), 0)
    places = rng.uniform(0.2, 0.8, 2) * extent + pace * rng.normal(0, 1, (count, 2)).cumsum(0)
    heights = radius * np.where(lively & (rng.random(count) < 0.7), rng.choice([0.1, 0.8]), rng.uniform(0.5, 1))

    def draw(canvas: np.ndarray, time: float) -> None:
        drawing = int(time) // hold
        axes = _point(np.array([radius, heights[drawing]]))
        cv2.ellipse(canvas, _point(places[drawing]), axes, 0, 0, 360, 255, -1, cv2.LINE_AA, SHIFT)

    return draw
