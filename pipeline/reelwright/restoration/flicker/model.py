"""The flicker-and-blotch model of Fulari et al., on a coarse grid.

    neighbour - picture = Σ tone_k(grey level) · Ψ θ_k + Δ

The tones are the paper's gain and offset, and a bend of the grey scale after Forbin and Vlachos. Ψ is a separable
cosine basis and Δ the sparse blotches. The grey level is the mean of both pictures, so their noise biases nothing.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from reelwright.compiled import ZERO, dot, f32, kernel
from reelwright.motion.warp import resize
from reelwright.tensor_cache import tensor_cache

GRID = (36, 48)
"""Rows and columns of the cells that flicker is measured on, whatever the frame's size and shape."""
ORDERS = 5
"""Cosines each way: the finest has two periods across the frame."""
GAIN, OFFSET, BEND = range(3)
# In units. Keeps the bend from being steep in the shadows, where it would amplify noise.
BEND_FLOOR = 0.05
# Holds at zero what a picture cannot show, such as the bend of a flat one. Against a mean squared tone of up to 1.
RIDGE = 1e-5

_FIELDS = sorted(((y, x) for y in range(ORDERS) for x in range(ORDERS) if y + x), key=sum)
TERMS = (
    *((tone, 0, 0) for tone in (GAIN, OFFSET, BEND)),
    *((GAIN, y, x) for y, x in _FIELDS),
    *((tone, y, x) for tone in (OFFSET, BEND) for y, x in _FIELDS[:2]),
)
"""The tone and the two cosine orders of each coefficient. Earlier terms explain what they can before later ones."""
TERM_TONES = np.array([tone for tone, _, _ in TERMS])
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
    noise: Tensor
    """(N, 1) in units: the size of what no smooth field can explain."""
    colour: Tensor | None = None
    """For a chroma plane, its own values."""


@tensor_cache(16)
def cosines(length: int, device: torch.device) -> Tensor:
    """(ORDERS, length), each of mean square 1."""
    phase = torch.outer(torch.arange(ORDERS, device=device), torch.arange(length, device=device) + 0.5)
    waves = torch.cos(phase * (math.pi / length))
    return torch.cat([waves[:1], math.sqrt(2) * waves[1:]])


@tensor_cache(4)
def _term_indices(device: torch.device) -> Tensor:
    return torch.tensor(TERMS, device=device).T.contiguous()


def term_fields(rows: Tensor, columns: Tensor) -> Tensor:
    """(terms, cells): each term's spatial part, from a basis for the rows and one for the columns."""
    _, y, x = _term_indices(rows.device)
    return (rows[y, :, None] * columns[x, None, :]).flatten(1)


@tensor_cache(4)
def cosine_fields(device: torch.device) -> Tensor:
    return term_fields(cosines(GRID[0], device), cosines(GRID[1], device))


def tones(level: Tensor, colour: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
    """What GAIN, OFFSET and BEND multiply. A chroma plane has the luma's `level`, and its own `colour` for a bend."""
    bend = level.clamp(min=0).add_(BEND_FLOOR).sqrt_() if colour is None else colour
    return level, level.new_ones(()).expand_as(level), bend


def term_tones(level: Tensor, colour: Tensor | None = None) -> Tensor:
    """(N, terms, cells): each term's grey-level part."""
    return torch.stack(tones(level, colour), dim=1).index_select(1, _term_indices(level.device)[0])


@kernel
def shades_of(level: np.ndarray, colour: np.ndarray) -> np.ndarray:
    """(3, cells): `tones`, for kernels. `colour` is empty for all but a chroma plane."""
    shades = np.ones((3, len(level)), f32)
    for at in range(len(level)):
        shades[GAIN, at] = level[at]
        shades[BEND, at] = colour[at] if len(colour) else np.sqrt(max(level[at], ZERO) + f32(BEND_FLOOR))
    return shades


@kernel
def design_of(shades: np.ndarray, fields: np.ndarray) -> np.ndarray:
    """(terms, cells): Φᵀ, from each term's spatial part."""
    design = np.empty_like(fields)
    for term in range(len(fields)):
        shade = shades[TERM_TONES[term]]
        for cell in range(len(shade)):
            design[term, cell] = shade[cell] * fields[term, cell]
    return design


def whiteners(design: Tensor, weight: Tensor, ridge: Tensor) -> Tensor:
    """L⁻¹ (..., terms, terms) with L Lᵀ = Φᵀ M Φ + ridge. In the coordinates Lᵀ θ every term has the same effect."""
    root = torch.linalg.cholesky_ex((design * weight[..., None, :]) @ design.mT + torch.diag_embed(ridge)).L
    return torch.linalg.solve_triangular(root, torch.eye(len(TERMS), device=design.device), upper=False)


@kernel
def whiten(design: np.ndarray, weight: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    terms, cells = design.shape
    root, inverse, weighted = np.zeros((terms, terms)), np.zeros((terms, terms), f32), np.empty(cells, f32)
    for row in range(terms):
        for cell in range(cells):
            weighted[cell] = design[row, cell] * weight[cell]
        for column in range(row + 1):
            rest = np.float64(dot(weighted, design[column]))
            for earlier in range(column):
                rest -= root[row, earlier] * root[column, earlier]
            root[row, column] = rest / root[column, column] if column < row else np.sqrt(max(rest, 0) + ridge[row])
        for column in range(row + 1):
            rest = np.float64(column == row)
            for earlier in range(column, row):
                rest -= root[row, earlier] * inverse[earlier, column]
            inverse[row, column] = rest / root[row, row]
    return inverse


@tensor_cache(4)
def stiffness(device: torch.device) -> Tensor:
    """(terms,): how unlikely each term is to be large. Exposure varies freely, and unevenness less the finer it is."""
    tone, y, x = _term_indices(device)
    return (y * y + x * x + 0.02 * (tone != GAIN)).float()


def to_grid(image: Tensor) -> Tensor:
    """(C, h, w) -> (C, cells)."""
    return resize(image, GRID).flatten(1)


def spectra(coefficients: Tensor) -> Tensor:
    """(terms,) -> (3, ORDERS, ORDERS): each tone's cosine spectrum."""
    flat = coefficients.new_zeros(3 * ORDERS**2)
    return flat.index_copy_(0, _spectrum_places(coefficients.device), coefficients).view(3, ORDERS, ORDERS)


@tensor_cache(4)
def _spectrum_places(device: torch.device) -> Tensor:
    tone, y, x = _term_indices(device)
    return (tone * ORDERS + y) * ORDERS + x


def change(fields: Tensor, level: Tensor, colour: Tensor | None = None) -> Tensor:
    """What flicker adds to a picture: equation 2, given each tone's field Ψ θ."""
    gain, _, bend = tones(level, colour)
    return torch.addcmul(fields[OFFSET], fields[GAIN], gain).addcmul_(fields[BEND], bend)
