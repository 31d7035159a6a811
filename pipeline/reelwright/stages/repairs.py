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
