"""A line as a translucent layer over the picture, and how its shape is measured.

seen = (1 - opacity) * picture + opacity * tone
opacity(x, y) = strength(y) * exp(-(x - centre(y))² / (2 * spread²))
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from reelwright.restoration.scratches.search import Sighting

KNOTS = 14
# In pixels at about SD size: half the strip that is fitted, where in it the picture is sound, and the range of spreads.
STRIP, SOUND = 6, 4
THINNEST, THICKEST = 0.35, 1.7
FITTED_ROWS = 150
ROUNDS = 5
# In units: a row that the line explains this well counts in full. Textured rows count for less.
QUIET = 0.006
# What is expected before the picture is seen, as deviations: of the strength from knot to knot, of the centre's three
# terms in pixels, of the spread in pixels, and of the tone from white or black in units.
STRENGTH_STEP, CENTRE_PLAY, SPREAD_PLAY, TONE_PLAY = 0.12, (2.0, 2.0, 0.1), 1.0, 0.04
MOST_OPAQUE = 0.97
FAINTEST = 0.03
# Sharpening draws a line beside every edge. Its two sides differ by more than this many times its depth, plus a floor.
EDGE_DEPTHS, EDGE_FLOOR = 1.0, 0.01


@dataclass(frozen=True)
class Line:
    light: bool
    path: np.ndarray
    """The centre's column at half height, and its linear and square terms for heights from -1 to 1."""
    spread: float
    strength: np.ndarray
    """(KNOTS,) from top to bottom."""
    tone: float

    @property
    def height(self) -> float:
        """The share of the picture's height over which it is plain."""
        return float(np.mean(self.strength > max(FAINTEST, 0.25 * self.strength.max())))

    def centres(self, rows: int) -> np.ndarray:
        return _bases(rows)[0] @ self.path

    def strengths(self, rows: int) -> np.ndarray:
        return _bases(rows)[1] @ self.strength


@lru_cache(maxsize=16)
def _bases(rows: int) -> tuple[np.ndarray, np.ndarray]:
    heights = (np.arange(rows) + 0.5) / rows
    path = (2 * heights[:, None] - 1) ** np.arange(3)
    hats = np.maximum(1 - np.abs(heights[:, None] * (KNOTS - 1) - np.arange(KNOTS)), 0)
    return path.astype(np.float32), hats.astype(np.float32)


@lru_cache(maxsize=1)
def _prior() -> np.ndarray:
    steps = np.diff(np.eye(KNOTS), axis=0) / STRENGTH_STEP
    precision = np.diag(np.array([*[1.0] * KNOTS, *CENTRE_PLAY, SPREAD_PLAY, TONE_PLAY]) ** -2)
    precision[:KNOTS, :KNOTS] += steps.T @ steps
    return precision


def fit_line(luma: np.ndarray, sighting: Sighting) -> Line | None:
    """Gauss-Newton on differences along the rows, which are small in a picture and large across a scratch.

    None where the line turns out too faint or too thick, or is the rim of an edge or of the frame.
    """
    height, width = luma.shape
    rows = np.arange(0, height, max(height // FITTED_ROWS, 1))
    paths, hats = (basis[rows] for basis in _bases(height))
    expected = np.array([*[0.0] * KNOTS, sighting.column, sighting.slant, 0, 0.9, 0.97 if sighting.light else 0.03])
    terms = expected.copy()
    columns = np.rint(paths @ terms[KNOTS:-2]).astype(int)[:, None] + np.arange(-STRIP, STRIP + 1)
    strip = luma[rows[:, None], columns.clip(0, width - 1)]
    inside = (columns[:, :-1] >= 0) & (columns[:, 1:] < width)
    under = _bridged(strip, columns, width)
    columns = columns.astype(np.float32)
    for round_ in range(ROUNDS):
        spread, tone = terms[-2:].tolist()
        strength = (hats @ terms[:KNOTS].astype(np.float32))[:, None]
        distance = (columns - (paths @ terms[KNOTS:-2].astype(np.float32))[:, None]) / spread
        profile = np.exp(-0.5 * np.minimum(distance**2, 40))
        mark = profile * (tone - under)
        moved = strength * mark * distance / spread
        effects = np.stack([mark, moved, moved * distance, strength * profile, strip - strength * mark], axis=1)
        effects = np.diff(effects, axis=2) * inside[:, None]
        moments = effects @ effects.transpose(0, 2, 1)
        moments /= moments[:, -1:, -1:] / (2 * STRIP) + QUIET**2
        normal = _over_terms(moments, hats, paths)
        prior = _prior()
        terms += np.linalg.solve(normal[:-1, :-1] + prior, normal[:-1, -1] - prior @ (terms - expected))
        terms[:KNOTS] = terms[:KNOTS].clip(0, MOST_OPAQUE)
        terms[-2] = np.clip(terms[-2], max(THINNEST, 0.6 * spread), min(1.2 * THICKEST, 1.5 * spread))
        if terms[:KNOTS].max() < FAINTEST or (round_ and abs(terms[KNOTS] - sighting.column) > 2):
            return None
    depth = np.median((hats @ terms[:KNOTS]) * np.abs(terms[-1] - under[:, STRIP]))
    beside_edge = abs(np.median(under[:, 0] - under[:, -1])) > EDGE_DEPTHS * depth + EDGE_FLOOR
    if terms[-2] > THICKEST or beside_edge or not 1 < terms[KNOTS] < width - 2:
        return None
    strengths = np.where(terms[:KNOTS] > FAINTEST, terms[:KNOTS], 0)
    return Line(sighting.light, terms[KNOTS:-2], float(terms[-2]), strengths, float(terms[-1]))


def _over_terms(moments: np.ndarray, hats: np.ndarray, paths: np.ndarray) -> np.ndarray:
    """Sum each row's products of the five effects into products of the terms that those effects depend on."""
    loads = np.concatenate([hats, paths, np.ones((len(hats), 3), np.float32)], axis=1)
    effect = np.repeat(np.arange(5), [KNOTS, 3, 1, 1, 1])
    spread_out = moments[:, :, effect] * loads[:, None]
    return np.concatenate([loads[:, effect == kind].T @ spread_out[:, kind] for kind in range(5)]).astype(np.float64)


def _bridged(strip: np.ndarray, columns: np.ndarray, width: int) -> np.ndarray:
    """A first guess at the picture under the line: straight from one sound side to the other."""
    left, right = strip[:, STRIP - SOUND], strip[:, STRIP + SOUND]
    left, right = (
        np.where(columns[:, STRIP] < SOUND, right, left),
        np.where(columns[:, STRIP] >= width - SOUND, left, right),
    )
    share = np.linspace(-STRIP, STRIP, 2 * STRIP + 1, dtype=np.float32).clip(-SOUND, SOUND) / (2 * SOUND) + 0.5
    return left[:, None] + share * (right - left)[:, None]
