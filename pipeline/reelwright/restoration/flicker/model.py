"""The flicker-and-blotch model of Fulari et al., on a coarse grid.

    neighbour - picture = Σ tone_k(grey level) · Ψ θ_k + Δ

The tones are the paper's gain and offset, and a bend of the grey scale after Forbin and Vlachos. Ψ is a separable
cosine basis and Δ the sparse blotches. The grey level is the mean of both pictures, so their noise biases nothing.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from reelwright.motion.warp import box_blur, resize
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
EVEN_TERMS = 3
"""How many terms at the start are the same all over the frame."""


@dataclass(frozen=True)
class Pairs:
    """Aligned pairs, flattened to (N, cells)."""

    level: Tensor
    """With `bend`, the `tones`."""
    bend: Tensor
    change: Tensor
    """Neighbour minus picture."""
    weight: Tensor
    """The mask M of equation 12, between 0 and 1."""
    noise: Tensor
    """(N, 1) in units: the size of what no smooth field can explain."""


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


def tones(values: Tensor, yuv: bool) -> tuple[Tensor, Tensor]:
    """What GAIN and BEND multiply, for the planes `values` (T, planes, ...).

    A chroma plane has the luma's grey level, and its own colour for a bend.
    """
    if not yuv:
        return values, bent(values)
    return values[:, :1].expand_as(values), torch.cat([bent(values[:, :1]), values[:, 1:]], 1)


def bent(level: Tensor) -> Tensor:
    return level.clamp(min=0).add_(BEND_FLOOR).sqrt_()


def term_tones(level: Tensor, bend: Tensor) -> Tensor:
    """(..., terms, cells): each term's grey-level part."""
    return torch.stack([level, torch.ones_like(level), bend], -2).index_select(-2, _term_indices(level.device)[0])


def weighted_gram(tones: Tensor, weight: Tensor) -> Tensor:
    """Φᵀ M Φ (N, terms, terms), from the three `tones` (N, 3, cells) and M (N, 1, cells).

    The basis is separable, so each product of two tones is summed along the rows and then down the columns.
    """
    rows, columns, places = _gram_tables(tones.device)
    products = ((tones * weight)[:, :, None] * tones[:, None]).view(-1, GRID[1])
    across = (products @ columns.T).view(-1, GRID[0], len(columns))
    return (rows @ across).view(len(tones), -1)[:, places]


@tensor_cache(4)
def _gram_tables(device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """The products of two cosines for the rows and for the columns, and where each pair of terms finds its sum."""
    first, second = torch.triu_indices(ORDERS, ORDERS, device=device)
    count, pair = len(first), first.new_empty(ORDERS, ORDERS)
    pair[first, second] = pair[second, first] = torch.arange(count, device=device)
    rows, columns = (cosines(side, device)[first] * cosines(side, device)[second] for side in GRID)
    tone, y, x = _term_indices(device)
    return rows, columns, ((3 * tone[:, None] + tone) * count + pair[y][:, y]) * count + pair[x][:, x]


def whiteners(gram: Tensor, ridge: Tensor) -> Tensor:
    """L⁻¹ (..., terms, terms) with L Lᵀ = Φᵀ M Φ + ridge. In the coordinates Lᵀ θ every term has the same effect."""
    identity = _identity(gram.device)
    root = torch.linalg.cholesky_ex(gram.addcmul(identity, ridge)).L
    return torch.linalg.solve_triangular(root, identity, upper=False)


@tensor_cache(4)
def _identity(device: torch.device) -> Tensor:
    return torch.eye(len(TERMS), device=device)


@tensor_cache(4)
def stiffness(device: torch.device) -> Tensor:
    """(terms,): how unlikely each term is to be large. Exposure varies freely, and unevenness less the finer it is."""
    tone, y, x = _term_indices(device)
    return (y * y + x * x + 0.02 * (tone != GAIN)).float()


def to_grid(image: Tensor) -> Tensor:
    """(..., h, w) -> (..., cells)."""
    return resize(image, GRID).flatten(-2)


def misfit_around(residual: Tensor, weight: Tensor) -> Tensor:
    """(N, cells): the weighted mean size of the residual on each cell and those beside it."""
    sums, count = box_blur(torch.stack([residual.abs().mul_(weight), weight]).unflatten(2, GRID), 1).flatten(2)
    return sums / (count + 1e-6)


def fields_of(coefficients: Tensor, size: tuple[int, int], step: int = 1) -> Tensor:
    """(..., terms) -> (..., 3, h, w): each tone's field Ψ θ, on every `step`th cell of a grid of this size."""
    rows, columns = (cosines(side, coefficients.device)[:, ::step] for side in size)
    spectra = (coefficients @ _spectrum_places(coefficients.device)).unflatten(-1, (3, ORDERS, ORDERS))
    return rows.T @ spectra @ columns


@tensor_cache(4)
def _spectrum_places(device: torch.device) -> Tensor:
    """(terms, 3 ORDERS²)"""
    tone, y, x = _term_indices(device)
    return torch.eye(3 * ORDERS**2, device=device)[(tone * ORDERS + y) * ORDERS + x]


def change(fields: Sequence[Tensor], level: Tensor, bend: Tensor) -> Tensor:
    """What flicker adds to a picture: equation 2, given each tone's field."""
    return torch.addcmul(fields[OFFSET], fields[GAIN], level).addcmul_(fields[BEND], bend)
