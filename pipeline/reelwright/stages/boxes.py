"""The boxes that a reviewer has drawn, as masks."""

from typing import Literal

import torch
from torch import Tensor

from reelwright.kernels import on_host
from reelwright.stages.stage import Window

SPARED_ROWS = "spared rows"
"""Found: (T, H) bool, rows that are spared like a box, such as those of a splice."""


def box_mask(window: Window, action: Literal["spare", "fill"]) -> Tensor | None:
    """(T, H, W) bool, or None if no such box lies in the window's batch."""
    batch, own = window.batch, window.batch.indices
    boxes = [box for box in window.boxes if box.action == action]
    boxes = [box for box in boxes if box.pictures.start < own.stop and box.pictures.stop > own.start]
    rows = batch.found.get(SPARED_ROWS) if action == "spare" else None
    if rows is not None and on_host(rows) and not rows.any():
        rows = None
    found = None if rows is None else rows[..., None].expand(-1, -1, batch.size[1])
    if not boxes:
        return found
    mask = torch.zeros(len(batch), *batch.size, dtype=torch.bool, device=batch.device)
    for box in boxes:
        pictures = slice(max(box.pictures.start - own.start, 0), box.pictures.stop - own.start)
        mask[pictures, box.top : box.bottom, box.left : box.right].fill_(True)
    return mask if found is None else mask | found
