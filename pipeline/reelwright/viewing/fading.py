"""How much of each dye a print has lost. A dye fades by a share of its density, and leaves an even stain.

It is judged by the whole reel's blacks and whites, so a sunset or a tinted shot keeps its colour.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from reelwright.viewing.look import FLARE, Look, density

# In levels: a picture whose colours stray less from one ramp is black and white, tinted or toned.
LEAST_COLOUR = 0.008
# Shares of the stills: those that must be in colour, and those that may be of other stock, such as titles.
IN_COLOUR, OTHER_STOCK = 0.25, 0.05
# The share of a still that lies beyond its black, and beyond its white.
BEYOND = 0.003
# A faded print's black is this far from neutral in levels, and one dye has at most this share of another's range.
LEAST_CAST, MOST_LEFT = 0.1, 0.75
# In levels, the black of a sound print; and how far the best dye is raised toward it.
PRINT_BLACK, BEST_DYE_GAIN = 0.02, 1.2
# In density: so much of what dims all three dyes' whites is taken for stain.
COMMON_STAIN = 0.25
# More would show mostly grain.
GREATEST_GAIN, LEAST_GAMMA = 4.0, 0.6
MIDDLE_TONES = (0.1, 0.8)


def with_dyes_restored(look: Look, stills: Sequence[np.ndarray]) -> Look:
    """The same look, unless the stills' levels, each (points, 3), show a faded print."""
    coloured = [still for still in map(look.shown, stills) if _colourfulness(still) > LEAST_COLOUR]
    if len(coloured) < IN_COLOUR * len(stills):
        return look
    black, white = (
        np.quantile([np.quantile(still, end, axis=0) for still in coloured], reel, axis=0)
        for end, reel in ((BEYOND, OTHER_STOCK), (1 - BEYOND, 1 - OTHER_STOCK))
    )
    clear, ranges = density(white), density(black) - density(white)
    if np.ptp(black) < LEAST_CAST or ranges.min() >= MOST_LEFT * ranges.max():
        return look
    white_density = max(clear.min() - COMMON_STAIN, 0)
    # The dye that has lasted best is the measure of the others, though it has lost a little too.
    whole = np.clip(density(np.array(PRINT_BLACK)) - white_density, ranges.max(), BEST_DYE_GAIN * ranges.max())
    gains = whole / ranges.clip(whole / GREATEST_GAIN)
    stains = clear - white_density / gains
    look = replace(look, dye_gains=tuple(gains.round(3).tolist()), dye_stains=tuple(stains.round(3).tolist()))
    return replace(look, green_gamma=_green_gamma(look.shown(np.concatenate(stills))))


def _green_gamma(points: np.ndarray) -> float:
    """Real dyes fade most in the middle tones, which stay magenta. Hardly any reel was shot so."""
    middle = points[(points.mean(axis=1) > MIDDLE_TONES[0]) & (points.mean(axis=1) < MIDDLE_TONES[1])]
    red, green, blue = np.log(middle.clip(FLARE, 1 - FLARE)).T
    return round(float(np.median((red + blue) / 2 / green).clip(LEAST_GAMMA, 1)), 3) if len(middle) else 1.0


def _colourfulness(still: np.ndarray) -> float:
    ramp = np.vander(still.mean(axis=1), 4)
    return float((still - ramp @ np.linalg.lstsq(ramp, still)[0]).std(axis=0).max())
