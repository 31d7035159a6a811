"""Marks that come again and again at one place, as the flashes of a gun do. Dirt does so only by chance."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from reelwright.motion.warp import Size
from reelwright.restoration.dirt.census import Facts

STRONGEST = 32
"""Of each picture's marks, those that are compared."""
# Two marks are alike within this ratio of areas, and at one place within this many judged pixels and share of a radius.
AREA_RATIO, SLACK, SLACK_SHARE = 2.5, 2.0, 0.5
# A thing that recurs is seen about this often in the other pictures. The log odds are against there being one.
SIGHTINGS, PRIOR_ODDS = 3.0, -2.5
# No coincidence is taken to be rarer than this.
LEAST_CHANCE = 0.002


def recurring_odds(own: Facts, others: Facts, judged: Size) -> Tensor:
    """(T, M): the log odds, if they are positive, that a mark recurs among the `others` (T, n) by more than chance."""
    area, contrast = own.area[:, :STRONGEST, None], own.contrast[:, :STRONGEST, None]
    alike = (others.area[:, None] < AREA_RATIO * area) & (AREA_RATIO * others.area[:, None] > area)
    alike &= others.contrast[:, None] * contrast > contrast.square() / 2
    reach = (area / math.pi).sqrt_().mul_(SLACK_SHARE).add_(SLACK).square_()
    across, down = (own.centres[:, :STRONGEST, None] - others.centres[:, None]).square_().unbind(3)
    seen = (alike & (across + down < reach)).sum(2)
    chance = (alike.sum(2) * reach[..., 0]).mul_(math.pi / math.prod(judged)).clamp_(LEAST_CHANCE, SIGHTINGS)
    odds = torch.addcmul(chance + (PRIOR_ODDS - SIGHTINGS), seen, (SIGHTINGS / chance).log_())
    return functional.pad(odds.clamp_(min=0), (0, own.area.shape[1] - odds.shape[1]))
