"""Measures the shape of lines by Gauss-Newton on differences along the rows.

Those are small in a picture, and large across a scratch.
"""

import torch
from torch import Tensor
from torch.nn import functional

from reelwright.restoration.masked import ranked_among
from reelwright.restoration.scratches.line import (
    COLUMN,
    FAINTEST,
    KNOTS,
    PATH,
    SPREAD,
    STRENGTH,
    TERMS,
    TONE,
    along,
    bases,
    companions,
    cut_strips,
    exists,
    in_use,
    is_light,
    only,
    picked,
    plain_share,
    profile,
)
from reelwright.restoration.scratches.search import MOST_LINES, sightings
from reelwright.tensor_cache import tensor_cache

# In pixels at about SD size: half the strip that is fitted, where in it the picture is sound, and the range of spreads.
STRIP, SOUND = 6, 4
THINNEST, THICKEST = 0.35, 1.7
FITTED_ROWS = 150
# Each line is fitted alone, then with the plainer ones taken off, then with all others taken off.
ROUNDS = (3, 2, 2)
# In units: a row that the line explains this well counts in full. Textured rows count for less.
QUIET = 0.006
# What is expected before the picture is seen, as deviations: of the strength from knot to knot, of the centre's three
# terms in pixels, of the spread in pixels, and of the tone from white or black in units.
STRENGTH_STEP, CENTRE_PLAY, SPREAD_PLAY, TONE_PLAY = 0.12, (2.0, 2.0, 0.1), 1.0, 0.04
MOST_OPAQUE = 0.97
# The share of its strength that a line must keep when others are taken off.
FADED = 0.5
# As a share of the picture's height.
SHORTEST = 0.25
# In pixels: a fit that strays further from where the line was sighted has found something else.
FARTHEST_STRAY = 2
# In pixels: two lines that are nowhere further apart are one.
LEAST_GAP = 1.5
# Sharpening draws a line beside every edge. Its two sides differ by more than this many times its depth, plus a floor.
EDGE_DEPTHS, EDGE_FLOOR = 1.0, 0.01


def find_lines(luma: Tensor) -> Tensor:
    """(N, MOST_LINES, TERMS) in pictures (N, h, w), without those too faint or thick, and the rims of edges."""
    (_, height, width), device = luma.shape, luma.device
    step = max(height // FITTED_ROWS, 1)
    sighting = sightings(luma)
    if not (count := in_use(sighting[0])):
        return luma.new_zeros(len(luma), MOST_LINES, TERMS)
    sighted, light, column, slant = (part[:, :count] for part in sighting)
    shape = [column, slant, torch.zeros_like(slant), torch.full_like(slant, 0.9), torch.where(light, 0.97, 0.03)]
    lines = expected = functional.pad(torch.stack(shape, 2), (KNOTS, 0))
    columns = along(lines, height, step)[0].round().long()[..., None] + torch.arange(-STRIP, STRIP + 1, device=device)
    seen, inside = cut_strips(luma[:, ::step], columns), (columns[..., :-1] >= 0) & (columns[..., 1:] < width)
    order, columns = torch.arange(count, device=device), columns.float()
    strips, found = seen, lines
    for rounds, others in zip(ROUNDS, (None, order[:, None] > order, order[:, None] != order), strict=True):
        if others is not None:
            strips = _uncovered(seen, columns.clamp(0, width - 1), found, others, height, step)
        under, before = _bridged(strips, columns, width), lines[..., STRENGTH].sum(2)
        for _ in range(rounds):
            lines = _improved(lines, expected, strips, under, columns, inside, height, step)
        # The ground beside a bold line looks like a line of the other tone, and fades once that is taken off.
        sighted = sighted & (lines[..., STRENGTH].sum(2) > FADED * before)
        near, thin = (lines[..., COLUMN] - column).abs() <= FARTHEST_STRAY, lines[..., SPREAD] <= THICKEST
        found = only(lines, sighted & near & thin & (plain_share(lines) >= SHORTEST))
        sighted = sighted & ~_is_double(found, order[:, None] > order)
        found = only(found, sighted)
    within = (lines[..., COLUMN] > 1) & (lines[..., COLUMN] < width - 2)
    found = only(found, within & (is_light(lines) == light) & ~_is_rim(lines, strips, height, step))
    found = torch.cat([functional.threshold(found[..., STRENGTH], FAINTEST, 0), found[..., KNOTS:]], 2)
    return functional.pad(found, (0, 0, 0, MOST_LINES - count))


def _is_double(lines: Tensor, plainer: Tensor) -> Tensor:
    """A wide or leaning line is sighted more than once."""
    paths = lines[..., PATH]
    close = (paths[:, :, None] - paths[:, None]).abs_().sum(3) < LEAST_GAP
    return (close & plainer & exists(lines)[:, None]).any(2)


def _uncovered(strips: Tensor, columns: Tensor, lines: Tensor, others: Tensor, height: int, step: int) -> Tensor:
    for nearest, there in zip(*(part.unbind(2) for part in companions(lines, others)), strict=True):
        other = only(picked(lines, nearest), there)
        centres, strengths = along(other, height, step)
        opacity = strengths[..., None] * profile((columns - centres[..., None]) / other[..., SPREAD, None, None])
        strips = (strips - opacity * other[..., TONE, None, None]) / (1 - opacity)
    return strips


def _bridged(strips: Tensor, columns: Tensor, width: int) -> Tensor:
    """A first guess at the picture under the line: straight from one sound side to the other."""
    left, right, middle = strips[..., STRIP - SOUND], strips[..., STRIP + SOUND], columns[..., STRIP]
    left, right = right.where(middle < SOUND, left), left.where(middle >= width - SOUND, right)
    share = torch.arange(-STRIP, STRIP + 1, device=strips.device).clamp_(-SOUND, SOUND) / (2 * SOUND) + 0.5
    return left[..., None].lerp(right[..., None], share)


def _improved(
    lines: Tensor,
    expected: Tensor,
    strips: Tensor,
    under: Tensor,
    columns: Tensor,
    inside: Tensor,
    height: int,
    step: int,
) -> Tensor:
    centres, strengths = (part[..., None] for part in along(lines, height, step))
    spread = lines[..., SPREAD, None]
    distance = (columns - centres) / spread[..., None]
    shape = profile(distance)
    mark = shape * (lines[..., TONE, None, None] - under)
    moved = strengths * mark * distance / spread[..., None]
    effects = torch.stack([mark, moved, moved * distance, strengths * shape, strips - strengths * mark], 3)
    effects = effects.diff() * inside[..., None, :]
    moments = effects @ effects.mT
    moments /= moments[..., -1:, -1:] / (2 * STRIP) + QUIET**2
    normal, prior = _over_terms(moments, height, step).double(), _prior(lines.device)
    pull = normal[..., :-1, -1] - (lines - expected).double() @ prior
    lines = lines + torch.linalg.solve_ex(normal[..., :-1, :-1] + prior, pull).result.float().nan_to_num_(0, 0, 0)
    lines[..., STRENGTH].clamp_(0, MOST_OPAQUE)
    lines[..., SPREAD].clamp_(0.6 * spread[..., 0], 1.5 * spread[..., 0]).clamp_(THINNEST, 1.2 * THICKEST)
    return lines


def _over_terms(moments: Tensor, height: int, step: int) -> Tensor:
    """Sum each row's products of the five effects into products of the terms that those effects depend on."""
    loads, effects = _loads(height, step, moments.device)
    spread_out = moments.index_select(4, effects) * torch.cat(loads, 1)[:, None]
    return torch.cat([own.T @ spread_out[..., effect, :] for effect, own in enumerate(loads)], 2)


@tensor_cache(8)
def _loads(height: int, step: int, device: torch.device) -> tuple[list[Tensor], Tensor]:
    """For each effect, its terms' loads on the rows. Also each term's effect."""
    paths, hats = bases(height, step, device)
    loads = [hats, paths, *[torch.ones_like(paths[:, :1])] * 3]
    return loads, torch.tensor([effect for effect, own in enumerate(loads) for _ in own.T], device=device)


@tensor_cache(4)
def _prior(device: torch.device) -> Tensor:
    steps = torch.eye(KNOTS).diff(dim=0) / STRENGTH_STEP
    precision = torch.diag(torch.tensor([*[1.0] * KNOTS, *CENTRE_PLAY, SPREAD_PLAY, TONE_PLAY]) ** -2)
    precision[:KNOTS, :KNOTS] += steps.T @ steps
    return precision.to(device, torch.float64)


def _is_rim(lines: Tensor, strips: Tensor, height: int, step: int) -> Tensor:
    """Beside the frame's border the outermost column stands for that side, however near it is."""
    strengths = along(lines, height, step)[1]
    left, right = strips[..., STRIP - SOUND], strips[..., STRIP + SOUND]
    nearer = torch.where(is_light(lines)[..., None], left.maximum(right), left.minimum(right))
    plain = strengths > strengths.amax(2, keepdim=True) / 4
    depth = ranked_among(strengths * (lines[..., TONE, None] - nearer).abs(), plain, 0.5)
    return ranked_among(left - right, plain, 0.5).abs() > EDGE_DEPTHS * depth + EDGE_FLOOR
