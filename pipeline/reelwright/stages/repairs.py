"""The table of repairs that a batch carries on its device."""

from typing import get_args

import numpy as np
import torch
from torch import Tensor

from reelwright.repair import Repair, RepairKind
from reelwright.stages.batch import Batch

REPAIRS = "repairs"
"""Found: (T, rows, 7) with each picture's `Repair`s, field by field. A row without pixels is padding."""


def with_records(batch: Batch, kind: RepairKind, rows: Tensor) -> Batch:
    """Add `rows` (T, n, 6): left, top, width, height, pixels and risk."""
    rows = torch.nn.functional.pad(rows.float(), (0, 1), value=get_args(RepairKind).index(kind))
    earlier = batch.found.get(REPAIRS)
    return batch.with_found(**{REPAIRS: rows if earlier is None else torch.cat([earlier, rows], 1)})


def read_repairs(rows: np.ndarray) -> list[Repair]:
    return [
        Repair(int(left), int(top), int(width), int(height), int(pixels), risk, get_args(RepairKind)[int(kind)])
        for left, top, width, height, pixels, risk, kind in rows[rows[:, 4] > 0].tolist()
    ]


def bounds(positions: Tensor, mask: Tensor, repairs: Tensor, count: int) -> Tensor:
    """(T, count, 5): the left, top, width, height and pixels of repairs that lie in K tiles a picture.

    `positions` (T, 2, K, rows, columns) are the pixels' x and y, and `repairs` (T, K) tells which each tile belongs to.
    """
    lines = (positions[:, 0, :, 0], mask.any(2)), (positions[:, 1, :, :, 0], mask.any(3))
    ends = torch.cat(
        [torch.stack([line, -line], 2).where(used[:, :, None], torch.inf).amin(3) for line, used in lines], 2
    )
    least = ends.new_full((len(mask), count, 4), torch.inf).scatter_reduce_(
        1, repairs[..., None].expand_as(ends), ends, "amin"
    )
    pixels = torch.zeros_like(repairs[:, :1]).repeat(1, count).scatter_add_(1, repairs, mask.sum((2, 3)))
    corner = least[..., ::2]
    return torch.cat([corner, 1 - least[..., 1::2] - corner, pixels[..., None]], 2).nan_to_num_(0, 0, 0)
