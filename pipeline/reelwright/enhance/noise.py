"""How noisy a plane is, from the plane and its neighbours in time."""

import torch
import torch.nn.functional as F
from torch import Tensor

from reelwright.enhance.filters import sample

BLOCK = 8
# The quietest quarter of the blocks is taken to hold noise alone.
QUIET_SHARE = 0.25
# That quantile of a block's deviation over the true one, for Gaussian noise and 64 samples.
QUIET_BIAS = 0.93
# In units. Blocks quieter than this are mattes or clipped, and say nothing of the noise.
SILENCE = 1e-4
# Coarse grain has less power at the finest scale, but not this many times less: such a change is motion.
COARSEST_GRAIN = 3.0


def noise_level(plane: Tensor, neighbours: list[tuple[Tensor, Tensor]]) -> Tensor:
    """The standard deviation, in units. `neighbours` are adjacent planes, each with the flow to it.

    Texture that moves with the scene is no noise, so the change over time decides where there is one.
    """
    diagonal = (plane[:-1, :-1] - plane[1:, :-1] - plane[:-1, 1:] + plane[1:, 1:]) / 2
    spatial = _quiet_deviation(diagonal[None])
    if not neighbours:
        return spatial
    # Whole pixels, because interpolation would smooth the noise.
    changes = torch.cat([sample(other[None], flow, "nearest") - plane for other, flow in neighbours])
    temporal = _quiet_deviation(changes) / 2**0.5
    return temporal.minimum(COARSEST_GRAIN * spatial).where(temporal > 0, spatial)


def _quiet_deviation(maps: Tensor) -> Tensor:
    if min(maps.shape[1:]) < BLOCK:
        return maps.new_zeros(())
    deviations = (F.avg_pool2d(maps.square(), BLOCK) - F.avg_pool2d(maps, BLOCK).square()).clamp(min=0).sqrt()
    heard = deviations > SILENCE
    ordered = deviations.where(heard, torch.inf).flatten().sort().values
    quiet = ordered.gather(0, (heard.sum() * QUIET_SHARE).long()[None])[0]
    return quiet.nan_to_num(0, 0) / QUIET_BIAS
