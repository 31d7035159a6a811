"""Thin, tall, near-vertical lines in one picture, whatever they are."""

from dataclasses import dataclass

import cv2
import numpy as np

# In pixels at about SD size: a line is compared with the picture this far to each side of it.
FLANK = 3
ROWS_AVERAGED = 4
BANDS = 16
# Sideways run over the whole height, as a share of it.
STEEPEST_SLANT = 0.016
# A row votes for a line in full from this opacity on, so that a short bright pole cannot outvote a long faint scratch.
FULL_VOTE = 0.12
# In units. Nearer than this to white or black, opacity cannot be told from grain.
LEAST_CONTRAST = 0.12
LEAST_VOTE = 0.3
MOST_LINES = 12


@dataclass(frozen=True)
class Sighting:
    light: bool
    column: float
    """At half height."""
    slant: float
    """Columns from half height to the bottom."""


def sightings(luma: np.ndarray) -> list[Sighting]:
    """The plainest first."""
    height, width = luma.shape
    if height < ROWS_AVERAGED * BANDS // 2 or width < 8 * FLANK:
        return []
    bands = _band_votes(luma)
    most = max(round(STEEPEST_SLANT * height), 2)
    slants = np.arange(-most, most + 1) / 2
    offsets = np.rint(slants[:, None] * np.linspace(-1, 1, 2 * BANDS + 1)[1::2]).astype(int)
    shifted = np.lib.stride_tricks.sliding_window_view(np.pad(bands, ((0, 0), (most, most))), width, axis=1)
    votes = shifted[np.arange(BANDS), offsets + most].mean(axis=1)
    found = []
    for sign in (1, -1):
        best = (sign * votes).max(axis=0)
        peaks = (best > LEAST_VOTE) & (best >= cv2.dilate(best[None], np.ones((1, 5), np.uint8))[0])
        for column in np.flatnonzero(peaks):
            slant = slants[(sign * votes[:, column]).argmax()]
            found.append((-best[column], Sighting(sign > 0, float(column), float(slant))))
    return [sighting for _, sighting in sorted(found, key=lambda pair: pair[0])[:MOST_LINES]]


def _band_votes(luma: np.ndarray) -> np.ndarray:
    """(BANDS, W) in -1..1, positive for light lines. An edge gets none: it stands out from one flank only."""
    height, width = luma.shape
    rows = cv2.resize(luma, (width, max(height // ROWS_AVERAGED, BANDS)), interpolation=cv2.INTER_AREA)
    padded = cv2.copyMakeBorder(rows, 0, 0, FLANK, FLANK, cv2.BORDER_REFLECT_101)
    left, right = padded[:, : -2 * FLANK], padded[:, 2 * FLANK :]
    lighter, darker = np.maximum(left, right), np.minimum(left, right)
    light = (rows - lighter) / np.maximum(1 - lighter, LEAST_CONTRAST)
    dark = (darker - rows) / np.maximum(darker, LEAST_CONTRAST)
    # Plain second differences cancel in texture, and so must these.
    votes = (light.clip(0, FULL_VOTE) - dark.clip(0, FULL_VOTE)) / FULL_VOTE
    return cv2.resize(votes, (width, BANDS), interpolation=cv2.INTER_AREA)
