"""Statistics over each picture's window, which a shot's end may cut short."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor


@dataclass(frozen=True)
class Spans:
    present: Tensor
    """(T, 1, 2 reach + 1) bool: the pictures of each window that the shot has."""
    count: Tensor
    """(T, 1, 1): how many those are."""

    @classmethod
    def of(cls, present: Tensor) -> Self:
        return cls(present[:, None], present.sum(1, dtype=torch.float32)[:, None, None])

    def runs(self, length: int) -> Tensor:
        """Where this many pictures in a row are present."""
        return self.present[..., length - 1 :] & self.present[..., : 1 - length]

    def mean(self, values: Tensor) -> Tensor:
        return (values * self.present).sum(2, keepdim=True) / self.count

    def from_first(self, steps: Tensor) -> Tensor:
        """`steps` (T, planes, terms, 2 reach) with those that are present at the start, and zeros after them."""
        count = steps.shape[3]
        first = (~self.present[..., : count // 2]).sum(2, keepdim=True)
        places = (torch.arange(count, device=steps.device) + first).remainder_(count)
        return (steps * self.runs(2)[:, None]).gather(3, places[:, None].expand_as(steps))


def ranked_among(values: Tensor, present: Tensor, rank: Tensor) -> Tensor:
    """(..., 1): what sorting the `present` values along the last axis would put at `rank`."""
    return values.where(present, torch.inf).sort().values.gather(-1, rank.long().expand(*values.shape[:-1], 1))
