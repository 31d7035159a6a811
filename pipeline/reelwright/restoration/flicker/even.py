"""The fit for a pair of which much is hidden, as behind traffic.

Free fields would take the light on what passes for flicker, and carry it over all that is hidden. A step that is the
same all over the frame cannot. It stands in unless the fields explain clearly more of what can be seen.
"""

import torch
from torch import Tensor
from torch.nn import functional

from reelwright.kernels import on_host
from reelwright.restoration.flicker.model import EVEN_TERMS, RIDGE, TERMS, Pairs, misfit_around
from reelwright.restoration.flicker.trust import trust_above, trust_below
from reelwright.tensor_cache import tensor_cache

# The share of the frame that can be seen: the even step begins to count at the first, and does in full at the second.
OPEN, HIDDEN = 0.8, 0.7
# From this log gain on it counts less, and from twice this not at all: firelight is told by its large steps' fields.
LARGE_GAIN = 0.04
# Its usual residual over that of the fields: it counts in full up to the first, and not at all from the second.
AS_GOOD, WORSE = 1.15, 1.6
# In units. Smaller residuals are all alike.
RESIDUAL_FLOOR = 3e-4
# In units. A cell counts a quarter where the last round missed by this much.
MISFIT = 0.006
ROUNDS = 4


def even_where_hidden(pairs: Pairs, gain: Tensor, theta: Tensor, residual: Tensor) -> Tensor:
    """θ (N, terms), from that of the free fields and the `residual` (N, cells) that they leave."""
    seen = pairs.weight.mean(1, keepdim=True).square_().div_(pairs.weight.square().mean(1, keepdim=True).add_(1e-9))
    hidden = (OPEN - seen).div_(OPEN - HIDDEN).clamp_(0, 1).mul_(1 - trust_above(gain.abs(), LARGE_GAIN))
    if on_host(hidden) and not hidden.any():
        return theta
    even, left = _even_step(pairs)
    logarithms = (left.abs() + RESIDUAL_FLOOR).div_(residual.abs() + RESIDUAL_FLOOR).log_().mul_(pairs.weight)
    ratio = logarithms.sum(1, keepdim=True).div_(pairs.weight.sum(1, keepdim=True).add_(1e-6)).exp_()
    share = (WORSE - ratio).div_(WORSE - AS_GOOD).clamp_(0, 1).mul_(hidden)
    return theta.lerp(functional.pad(even, (0, len(TERMS) - EVEN_TERMS)), share)


def _even_step(pairs: Pairs) -> tuple[Tensor, Tensor]:
    """Its coefficients (N, EVEN_TERMS) and its residual, by reweighted least squares."""
    design, weight = torch.stack([pairs.level, torch.ones_like(pairs.level), pairs.bend], 1), pairs.weight
    for turn in range(ROUNDS):
        weighted = design * (weight / weight.sum(1, keepdim=True).add_(1e-3))[:, None]
        normal = (weighted @ design.mT).add_(_ridge(design.device))
        theta = torch.linalg.solve_ex(normal, weighted @ pairs.change[..., None]).result.mT
        residual = pairs.change - (theta @ design)[:, 0]
        if turn < ROUNDS - 1:
            weight = trust_below(misfit_around(residual, pairs.weight), MISFIT).square_().mul_(pairs.weight)
    return theta[:, 0], residual


@tensor_cache(4)
def _ridge(device: torch.device) -> Tensor:
    """What a flat picture leaves open goes to the gain."""
    return torch.tensor([RIDGE / 10, RIDGE, RIDGE], device=device).diag()
