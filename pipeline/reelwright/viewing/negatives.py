"""Whether a scan is of a negative, and how to print it."""

from dataclasses import replace

import numpy as np

from reelwright.viewing.look import BLACK, WHITE, Look

# Shares of the picture: what may be lighter than a negative's base, and what may be denser than its white.
STRAY, HIGHLIGHTS = 0.03, 0.005
# In levels: how far the picture lies from the base, for the base to be told from a shadow or a highlight.
LEAST_DENSITY = 0.05
# A reel of night scenes is not printed up to white, and no layer's contrast is far from the others'.
CONTRASTS, LAYER_PLAY = (0.7, 2.5), 0.1


def base_of_negative(picture: np.ndarray, edges: np.ndarray) -> np.ndarray | None:
    """The levels of unexposed film, if they are lighter than the picture (n, 3). `edges` (m, 3) lie just around it."""
    if not len(edges):
        return None
    usual = np.median(edges, axis=0)
    lighter = usual.mean() - np.quantile(picture.mean(axis=1), [0.5, 1 - STRAY])
    return usual if lighter[0] > LEAST_DENSITY and lighter[1] > -LEAST_DENSITY / 2 else None


def printed(look: Look, picture: np.ndarray, base: np.ndarray | None) -> Look:
    """Where no base is seen, the reel's deepest shadows stand for it."""
    base = np.quantile(picture, 1 - HIGHLIGHTS, axis=0) if base is None else base
    look = replace(look, base=tuple(base.round(4).tolist()))
    own = (WHITE - BLACK) / np.quantile(look.exposure(picture), 1 - HIGHLIGHTS, axis=0).clip(LEAST_DENSITY)
    common = own.min().clip(*CONTRASTS)
    return replace(look, contrast=tuple(own.clip(common, common * (1 + LAYER_PLAY)).round(3).tolist()))
