"""Undoes frame blending: blur that comes of averaging each picture with its neighbours, as video processors do.

A mean of N pictures leaves every pixel's history without the frequencies k/N, and no real motion does that all over
the frame. Each account of the history is a Gaussian process. If one with a blend fits far better than all without, its
posterior mean is the sharp picture.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product

import torch
from torch import Tensor
from torch.nn import functional

from reelwright.enhance.filters import detail
from reelwright.stages.batch import Batch
from reelwright.stages.singly import known_to_be_zero, singly
from reelwright.stages.stage import Pass, Stage, Window
from reelwright.tensor_cache import tensor_cache

HISTORY, UNBLENDED = "blend_probes", "unblended"
"""Found: a picture's value at each probe, and whether it was parted from its neighbours."""
# Pictures on each side that make a history.
REACH = 10
# Pictures in a blend. An even number has no middle picture to go back to.
LENGTHS = (3, 5)
# A blend shows in no fewer pictures than this many more than its length.
SPARE_PICTURES = 4
# How much of a sharp pixel's value lasts from one picture to the next.
MEMORIES = (0.3, 0.6, 0.8, 0.95)
# In pictures: the deviations of the Gaussians that stand for slow, smooth motion.
SMOOTHNESS = (0.0, 0.5, 0.7, 1.0, 1.5)
# Variance that came after the blend, such as that of compression, as a share of the sharp picture's change.
NOISES = (0.001, 0.003, 0.01, 0.03, 0.1)
# In nats for each sample: how much better a blend must explain the history.
CLEAR_BLEND = 0.01
# Smooth motion can fit a blend's account too, but its spectrum only falls. A blend's rises again after the first
# missing frequency: by at least this factor, at this multiple of it.
CLEAR_REBOUND, REBOUND_AT = 1.25, 1.45
# Pixels whose histories are read.
PROBES = 20_000


@dataclass(frozen=True)
class Accounts:
    """For windows of n + 1 pictures, seen as their n steps."""

    lengths: Tensor
    """(accounts,): the pictures in the blend, or 1."""
    precisions: Tensor
    """(accounts, n, n)"""
    log_volumes: Tensor
    corrections: Tensor
    """(accounts, n + 1, n): the weights that give each sharp picture less the blended one from the steps."""


class Unblend(Stage):
    def passes(self) -> Sequence[Pass]:
        return Pass(partial(singly, work=_probed)), Pass(partial(singly, work=_unblended), REACH)


def _probed(window: Window) -> Batch:
    """Fine detail, which changes fastest and knows nothing of flicker."""
    picture = window.batch
    step = math.ceil(math.sqrt(math.prod(picture.size) / PROBES))
    return picture.with_found(**{HISTORY: detail(picture.luma())[:, ::step, ::step].flatten(1)})


def _unblended(window: Window) -> Batch:
    picture, own = window.batch.without_found(HISTORY), window.batch.indices
    around = window.shot.around(own, REACH)
    if len(around) < min(LENGTHS) + SPARE_PICTURES:
        return picture
    position = own.start - around.start
    weights = unblending_weights(window.span(HISTORY, position, around.stop - own.stop), position)
    blended = weights.any()
    if not known_to_be_zero(weights):
        others = [window.picture(index) for index in around]
        for plane in range(picture.format.colour_planes):
            values = picture.units(plane)
            for weight, other in zip(weights, others, strict=True):
                values.addcmul_(other.units(plane), weight)
            picture = picture.with_units(plane, values, where=blended)
    return picture.with_found(**{UNBLENDED: blended[None]})


def unblending_weights(histories: Tensor, position: int) -> Tensor:
    """How much of each picture of `histories` (pictures, pixels) to add to the one at `position`. 0 with no blend."""
    steps = histories.double().diff(dim=0)
    accounts, products = _accounts(len(steps), steps.device), steps @ steps.T
    misfits = (accounts.precisions * products).sum((1, 2))
    costs = (misfits.log() + accounts.log_volumes / len(steps)) / 2 + CLEAR_BLEND * (accounts.lengths > 1)
    best = costs.argmin()[None]
    length = accounts.lengths.index_select(0, best)
    blended = (length > 1) & (_power(products, REBOUND_AT / length) >= CLEAR_REBOUND * _power(products, 1 / length))
    by_step = accounts.corrections[:, position].index_select(0, best)[0]
    return -functional.pad(by_step, (1, 1)).diff().where(blended, 0).float()


def _power(products: Tensor, frequency: Tensor) -> Tensor:
    """The pictures' spectrum from the products of their steps, by Capon's estimate, which keeps a notch deep."""
    angles = 2 * math.pi * frequency.double() * torch.arange(len(products), device=products.device)
    wave = torch.stack([angles.cos(), angles.sin()], 1)
    steadied = products + 1e-9 * products.trace() * torch.eye(len(products), device=products.device)
    return 1 / (wave * torch.linalg.solve_ex(steadied, wave).result).sum() / torch.sin(math.pi * frequency).square()


@tensor_cache(16)
def _accounts(count: int, device: torch.device) -> Accounts:
    """For windows of `count` steps."""
    margin = max(LENGTHS) // 2 + math.ceil(3 * max(SMOOTHNESS))
    times, identity = torch.arange(-margin, count + 1 + margin).double(), torch.eye(count + 1).double()
    apart, difference = (times[:, None] - times).abs(), identity.diff(dim=0)
    lengths = (1, *(length for length in LENGTHS if length + SPARE_PICTURES <= count + 1))
    rows = []
    for length, memory, smoothness, noise in product(lengths, MEMORIES, SMOOTHNESS, NOISES):
        smoother = torch.exp(-0.5 * (apart / (smoothness + 1e-9)) ** 2)
        scene = smoother @ memory**apart @ smoother
        scene /= 2 * (scene[margin, margin] - scene[margin, margin + 1])
        blend = (apart <= length // 2)[margin:-margin].double() / length
        seen = blend @ scene @ blend.T + noise * identity
        covariance = difference @ seen @ difference.T
        precision = covariance.inverse()
        correction = (scene[margin:-margin] @ blend.T - seen) @ difference.T @ precision
        rows.append((torch.tensor(length), precision, covariance.logdet(), correction))
    return Accounts(*(torch.stack(column).to(device) for column in zip(*rows, strict=True)))
