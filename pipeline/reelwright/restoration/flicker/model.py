"""The flicker-and-blotch model of Fulari et al., on a coarse grid.

    neighbour - picture = Σ tone_k(grey level) · Ψ θ_k + Δ

The tones are the paper's gain and offset, and a bend of the grey scale after Forbin and Vlachos. Ψ is a separable
cosine basis and Δ the sparse blotches. The grey level is the mean of both pictures, so that their noise biases nothing.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from reelwright.motion.warp import resize

GRID = (36, 48)
"""Rows and columns of the cells that flicker is measured on, whatever the frame's size and shape."""
ORDERS = 5
"""Cosines each way: the finest has two periods across the frame."""
GAIN, OFFSET, BEND = range(3)
# In units. Keeps the bend from being steep in the shadows, where it would amplify noise.
BEND_FLOOR = 0.05
# Holds at zero what a picture cannot show, such as the bend of a flat one. Against a mean squared tone of up to 1.
RIDGE = 2e-6

_FIELDS = sorted(((y, x) for y in range(ORDERS) for x in range(ORDERS) if 0 < y + x <= ORDERS), key=sum)
TERMS = (
    *((tone, 0, 0) for tone in (GAIN, OFFSET, BEND)),
    *((GAIN, y, x) for y, x in _FIELDS),
    *((tone, y, x) for tone in (OFFSET, BEND) for y, x in _FIELDS[:2]),
)
"""The tone and the two cosine orders of each coefficient. Earlier terms explain what they can before later ones."""
EVEN_TERMS = 3
"""How many terms at the start are the same all over the frame."""


@dataclass(frozen=True)
class Pairs:
    """Aligned pairs, flattened to (N, cells)."""

    level: Tensor
    """The grey level that the tones are functions of."""
    change: Tensor
    """Neighbour minus picture."""
    weight: Tensor
    """The mask M of equation 12, between 0 and 1."""


@lru_cache(maxsize=16)
def cosines(length: int, device: torch.device) -> Tensor:
    """(ORDERS, length), each of mean square 1."""
    phase = torch.outer(torch.arange(ORDERS, device=device), torch.arange(length, device=device) + 0.5)
    waves = torch.cos(phase * (math.pi / length))
    return torch.cat([waves[:1], math.sqrt(2) * waves[1:]])


@lru_cache(maxsize=4)
def _term_indices(device: torch.device) -> Tensor:
    return torch.tensor(TERMS, device=device).T.contiguous()


def term_fields(rows: Tensor, columns: Tensor) -> Tensor:
    """(terms, cells): each term's spatial part, from a basis for the rows and one for the columns."""
    _, y, x = _term_indices(rows.device)
    return (rows[y, :, None] * columns[x, None, :]).flatten(1)


@lru_cache(maxsize=4)
def cosine_fields(device: torch.device) -> Tensor:
    return term_fields(cosines(GRID[0], device), cosines(GRID[1], device))


def bend(level: Tensor) -> Tensor:
    return level.clamp(min=0).add_(BEND_FLOOR).sqrt_()


def term_tones(level: Tensor) -> Tensor:
    """(N, terms, cells): each term's grey-level part."""
    return torch.stack([level, torch.ones_like(level), bend(level)], dim=1)[:, _term_indices(level.device)[0]]


def gram_root(design: Tensor, weight: Tensor) -> Tensor:
    """L (N, terms, terms) with L Lᵀ = Φᵀ M Φ. In the coordinates Lᵀ θ every term changes the picture equally."""
    gram = (design * weight[:, None]).double() @ design.double().mT
    ridge = RIDGE * torch.eye(len(TERMS), dtype=gram.dtype, device=gram.device)
    return torch.linalg.cholesky_ex(gram + ridge).L.float()


def to_grid(image: Tensor) -> Tensor:
    """(C, h, w) -> (C, cells)."""
    return resize(image, GRID).flatten(1)


def correct(values: Tensor, level: Tensor, coefficients: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Equation 10 without its blotches, in place, on the strip of a plane that `rows` (ORDERS, h) spans."""
    tone, y, x = _term_indices(values.device)
    spectrum = coefficients.new_zeros(3, ORDERS, ORDERS).index_put_((tone, y, x), coefficients)
    by_row = rows.T @ spectrum
    change = (by_row[OFFSET] @ columns).addcmul_(by_row[BEND] @ columns, bend(level))
    return values.add_(change.addcmul_(by_row[GAIN] @ columns, level))
