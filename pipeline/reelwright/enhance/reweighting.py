"""Parameter-free weights for aligned pictures, after Zhou et al., section 3.4."""

import torch
from torch import Tensor

from reelwright.enhance.filters import smooth


def accuracy(differences: Tensor, tolerance: Tensor | float) -> Tensor:
    """1 where an aligned picture's patch is within `tolerance` (a variance) of the reference's, then falling."""
    return smooth(differences.square(), 2).div_(tolerance).neg_().add_(1).clamp_(-30, 0).exp_()


def consistency(differences: Tensor, tolerance: Tensor | float) -> Tensor:
    """Equation 12: falls as an aligned picture strays from the mean of them all."""
    return smooth((differences - differences.mean(0)).square_()).div_(-4 * tolerance).clamp_(min=-30).exp_()


def reweight(differences: Tensor, tolerance: Tensor | float) -> Tensor:
    """Equation 13: the weights of (K, H, W) aligned pictures, given as their differences from the reference."""
    if not len(differences):
        return torch.ones_like(differences)
    return accuracy(differences, tolerance).mul_(consistency(differences, tolerance))
