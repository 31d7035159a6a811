"""Statistics along the last axis of the values that count, in fixed shapes."""

import torch
from torch import Tensor


def mean_by(values: Tensor, weights: Tensor, axis: int = -1) -> Tensor:
    """0 where nothing counts."""
    return (values * weights).sum(axis) / (weights.sum(axis) + 1e-9)


def ranked_among(values: Tensor, counted: Tensor, share: float) -> Tensor:
    """The value that this share of the counted ones lies below, or 0 if there are none."""
    place = (counted.sum(-1, keepdim=True) * share).long()
    return values.where(counted, torch.inf).sort().values.gather(-1, place)[..., 0].nan_to_num(posinf=0)
