"""A line as a translucent layer over the picture.

seen = (1 - opacity) * picture + opacity * tone
opacity(x, y) = strength(y) * exp(-(x - centre(y))² / (2 * spread²))

Lines are tensors (..., TERMS), in pixels of the working size. One without strength is padding.
"""

import torch
from torch import Tensor

from reelwright.kernels import on_host
from reelwright.tensor_cache import tensor_cache

KNOTS = 14
# The strength at each knot from top to bottom; the centre's column at half height, and its linear and square terms for
# heights from -1 to 1; the spread; and the tone in units.
STRENGTH, PATH, COLUMN, SPREAD, TONE, TERMS = slice(KNOTS), slice(KNOTS, KNOTS + 3), KNOTS, -2, -1, KNOTS + 5
FAINTEST = 0.03
# Scratches cross and run side by side, so each is measured and lifted together with this many of its nearest.
COMPANIONS = 2


def exists(lines: Tensor) -> Tensor:
    return lines[..., STRENGTH].amax(-1) > 0


def in_use(used: Tensor) -> int:
    """How many of the places (N, K) are worth working on. Only the host can tell without a wait."""
    if not on_host(used):
        return used.shape[1]
    return int((used * torch.arange(1, used.shape[1] + 1)).max())


def is_light(lines: Tensor) -> Tensor:
    return lines[..., TONE] > 0.5


def only(lines: Tensor, kept: Tensor) -> Tensor:
    return torch.cat([lines[..., STRENGTH] * kept[..., None], lines[..., KNOTS:]], -1)


def plain_share(lines: Tensor) -> Tensor:
    """The share of the picture's height over which each is plain."""
    strength = lines[..., STRENGTH]
    return (strength > (0.25 * strength.amax(-1, keepdim=True)).clamp_(min=FAINTEST)).float().mean(-1)


@tensor_cache(16)
def bases(rows: int, step: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """What the path's terms and the knots add to every so many of these rows."""
    heights = (torch.arange(0, rows, step, device=device)[:, None] + 0.5) / rows
    hats = (1 - (heights * (KNOTS - 1) - torch.arange(KNOTS, device=device)).abs()).clamp(min=0)
    return (2 * heights - 1) ** torch.arange(3, device=device), hats


def along(lines: Tensor, rows: int, step: int = 1) -> tuple[Tensor, Tensor]:
    """The centres and the strengths, each (..., rows / step)."""
    paths, hats = bases(rows, step, lines.device)
    return lines[..., PATH] @ paths.T, lines[..., STRENGTH] @ hats.T


def profile(distance: Tensor) -> Tensor:
    """At this many spreads from the centre."""
    return distance.square().clamp_(max=40).mul_(-0.5).exp_()


def companions(lines: Tensor, allowed: Tensor) -> tuple[Tensor, Tensor]:
    """(N, K, COMPANIONS): which others are nearest to each line among the `allowed` (K, K), and whether they exist."""
    gaps = (lines[:, :, None, COLUMN] - lines[:, None, :, COLUMN]).abs_()
    gaps, nearest = gaps.where(allowed & exists(lines)[:, None], torch.inf).sort(stable=True)
    return nearest[..., :COMPANIONS], gaps[..., :COMPANIONS].isfinite()


def picked(values: Tensor, lines: Tensor) -> Tensor:
    """From `values` (N, K, ...), those of the `lines` (N, K) by their numbers."""
    return values.take_along_dim(lines.view(*lines.shape, *[1] * (values.ndim - 2)), 1)


def cut_strips(images: Tensor, columns: Tensor) -> Tensor:
    """Of `images` (N, rows, w), the `columns` (N, K, rows, n), with the edges repeated."""
    return images[:, None].expand(-1, columns.shape[1], -1, -1).gather(3, columns.clamp(0, images.shape[2] - 1))
