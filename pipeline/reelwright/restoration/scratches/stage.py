"""The stage that removes line scratches."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from reelwright.motion.links import link_to
from reelwright.motion.warp import Size, reduced_luma
from reelwright.restoration.scratches.fitting import find_lines
from reelwright.restoration.scratches.lifting import lifted
from reelwright.restoration.scratches.line import cut_strips, only, plain_share
from reelwright.restoration.scratches.search import SMALLEST_PICTURE
from reelwright.restoration.scratches.steps import follow, ground_of
from reelwright.restoration.scratches.verdicts import judge
from reelwright.section import Section
from reelwright.stages.batch import Batch
from reelwright.stages.boxes import box_mask
from reelwright.stages.repairs import with_records
from reelwright.stages.stage import Pass, Stage, Window

# Lines are looked for at about this width, so that a scratch in 4K is as thin as one in SD.
WORKING_WIDTH = 720
# Pictures on each side that a line is followed through.
FOLLOWED = 8

LINES, IMAGES, STEPS, HEIGHTS = "scratch_lines", "scratch_images", "scratch_steps", "scratch_heights"


class ScratchSettings(Section):
    """Line scratches."""

    enabled: bool = False
    """Remove thin, near-vertical lines that last for several frames and do not move with the scene."""


class Scratches(Stage):
    """Needs the Motion stage before it."""

    def passes(self) -> Sequence[Pass]:
        return Pass(_found), Pass(_followed, 1, reads_samples=False), Pass(_removed, FOLLOWED, reads_samples=False)


def _working_size(size: Size) -> Size:
    factor = max(round(size[1] / WORKING_WIDTH), 1)
    return max(size[0] // factor, 1), size[1] // factor


def _found(window: Window) -> Batch:
    def find(luma: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        lines = find_lines(luma)
        return lines, torch.stack([luma, ground_of(luma, lines)], 1), plain_share(lines)

    batch, size = window.batch, _working_size(window.batch.size)
    if size[0] < SMALLEST_PICTURE[0] or size[1] < SMALLEST_PICTURE[1]:
        return batch
    found = batch.in_groups(find, reduced_luma(batch, size)[:, 0], heavy=True)
    return batch.with_found(**dict(zip((LINES, IMAGES, HEIGHTS), found, strict=True)))


def _followed(window: Window) -> Batch:
    batch = window.batch
    if LINES not in batch.found:
        return batch

    def toward(offset: int) -> Tensor:
        pictures = (window.at(name, place) for place in (0, offset) for name in (IMAGES, LINES))
        steps = batch.in_groups(follow, *pictures, link_to(window, offset).flow, heavy=True)
        return steps.where(window.present(1)[:, 1 + offset, None, None], torch.nan)

    return batch.without_found(IMAGES).with_found(**{STEPS: torch.stack([toward(-1), toward(1)], 1)})


def _removed(window: Window) -> Batch:
    batch = window.batch
    if LINES not in batch.found:
        none = torch.zeros(len(batch), device=batch.device)
        return batch.with_notes(scratch_fraction=none, scratches_left=none)
    scratch, doubtful, risk = batch.in_groups(judge, window.around(STEPS, FOLLOWED), window.around(HEIGHTS, FOLLOWED))
    lines, spared = only(batch.found[LINES], scratch), box_mask(window, "spare")
    batch = batch.without_found(LINES, STEPS, HEIGHTS).with_notes(scratches_left=doubtful.sum(1))
    for plane in range(batch.format.colour_planes):
        is_luma, units = plane == 0 and batch.format.family != "rgb", batch.units(plane)
        lift = partial(lifted, working_width=_working_size(batch.size)[1], is_luma=is_luma)
        columns, values, changed = batch.in_groups(lift, units, lines, heavy=True)
        if spared is not None:
            down, across = batch.format.chroma_step if batch.format.is_chroma(plane) else (1, 1)
            changed = changed & ~cut_strips(spared[:, ::down, ::across], columns)
        # Where strips overlap they agree closely, and the greater value does not depend on the order.
        places, values = (part.transpose(1, 2).flatten(2) for part in (columns, values.where(changed, -torch.inf)))
        values = torch.full_like(units, -torch.inf).scatter_reduce_(2, places, values, "amax")
        mask = values > -torch.inf
        batch = batch.with_units(plane, values, mask)
        if plane == 0:
            batch = with_records(batch.with_repairs(mask), "scratch", _records(columns, changed, risk, batch))
            batch = batch.with_notes(scratch_fraction=mask.sum((1, 2), dtype=torch.int32) / mask[0].numel())
    return batch


def _records(columns: Tensor, changed: Tensor, risk: Tensor, batch: Batch) -> Tensor:
    height, width = batch.size
    rows, touched = torch.arange(height, device=batch.device), changed.any(3)
    left, right = columns.where(changed, width).amin((2, 3)), columns.where(changed, 0).amax((2, 3)) + 1
    top, bottom = rows.where(touched, height).amin(2), rows.where(touched, 0).amax(2) + 1
    return torch.stack([left, top, right - left, bottom - top, changed.sum((2, 3)), risk], 2)
