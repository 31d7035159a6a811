"""Recovers the picture from under a line. Only what the line hides too well is filled in from beside it."""

import numpy as np

from reelwright.restoration.scratches.line import Line

# Opacity below which a pixel is left alone.
LEAST_OPACITY = 0.008
# The error of a fitted opacity, as a share of it, and the usual error of a pixel guessed from its two neighbours.
OPACITY_ERROR, GUESS_ERROR = 0.05, 0.03
FILL_ROUNDS = 3


def lift(plane: np.ndarray, line: Line, size: tuple[int, int], tone: float | None) -> np.ndarray:
    """Take the line, measured on a luma of `size`, off a plane in units, in place. Returns the changed flat indices.

    With no `tone`, the line's colour in this plane is measured.
    """
    height, width = plane.shape
    scale = width / size[1]
    centres = (line.centres(height) + 0.5) * scale - 0.5
    # A coarser sample sees the line wider and fainter, and a finer one narrower.
    spread = np.sqrt(max((line.spread * scale) ** 2 + (1 - scale**2) / 12, 0.1))
    reach = int(3.1 * spread) + 2
    columns = np.rint(centres).astype(int)[:, None] + np.arange(-reach, reach + 1)
    peaks = line.strengths(height) * min(line.spread * scale / spread, 1)
    opacity = (peaks[:, None] * np.exp(-0.5 * ((columns - centres[:, None]) / spread) ** 2)).astype(np.float32)
    places = np.arange(height)[:, None] * width + columns.clip(0, width - 1)
    seen = plane.take(places)
    if tone is None:
        tone = _measured_tone(seen, opacity)
    changed = (opacity > LEAST_OPACITY) & (columns >= 0) & (columns < width)
    plane.put(places[changed], _recovered(seen, opacity, tone)[changed])
    return places[changed]


def _measured_tone(seen: np.ndarray, opacity: np.ndarray) -> float:
    under = np.linspace(seen[:, 0], seen[:, -1], seen.shape[1], axis=1)
    slopes, marks = np.diff(opacity), np.diff(seen - (1 - opacity) * under)
    return float((slopes * marks).sum() / ((slopes * slopes).sum() + 1e-9))


def _recovered(seen: np.ndarray, opacity: np.ndarray, tone: float) -> np.ndarray:
    """The inverse of the model, drawn toward its neighbours as far as the inverse is uncertain."""
    inverse = (seen - opacity * tone) / (1 - opacity)
    error = OPACITY_ERROR * opacity * np.abs(tone - (seen[:, :1] + seen[:, -1:]) / 2) / (1 - opacity)
    doubt = (error**2 / (error**2 + GUESS_ERROR**2))[:, 1:-1]
    picture = inverse.copy()
    for _ in range(FILL_ROUNDS):
        picture[:, 1:-1] = inverse[:, 1:-1] + doubt * ((picture[:, :-2] + picture[:, 2:]) / 2 - inverse[:, 1:-1])
    return picture
