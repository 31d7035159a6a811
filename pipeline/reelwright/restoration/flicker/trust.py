"""Weights for robust estimates."""

from torch import Tensor


def trust_below(values: Tensor, scale: float) -> Tensor:
    """Cauchy's weight: 1 at zero, a half at `scale`, and falling with the square beyond."""
    return (values * values).mul_(scale**-2).add_(1).reciprocal_()


def trust_above(values: Tensor, limit: Tensor | float) -> Tensor:
    """0 up to `limit`, and rising to 1 at twice that."""
    return (values / limit - 1).clamp_(0, 1)
