"""The stage that removes scratches: first the lines that last, then the streaks of one picture."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from reelwright.motion.links import link_to
from reelwright.motion.warp import Size, reduced_luma
from reelwright.restoration.scratches.fitting import find_lines
from reelwright.restoration.scratches.lifting import lifted
from reelwright.restoration.scratches.line import cut_strips, exists, in_use, only, plain_share
from reelwright.restoration.scratches.search import ROWS_AVERAGED, SMALLEST_PICTURE
from reelwright.restoration.scratches.steps import follow, ground_of
from reelwright.restoration.scratches.streaks import find_streaks, judge_streaks, mended
from reelwright.restoration.scratches.verdicts import judge
from reelwright.section import Section
from reelwright.stages.batch import Batch
from reelwright.stages.boxes import box_mask
from reelwright.stages.repairs import with_records
from reelwright.stages.stage import Pass, Stage, Window
from reelwright.stages.units import to_units

# Lines are looked for at about this width, so that a scratch in 4K is as thin as one in SD.
WORKING_WIDTH = 720
# Pictures on each side that a line is followed through.
FOLLOWED = 8

LINES, IMAGES, STEPS, HEIGHTS = "scratch_lines", "scratch_images", "scratch_steps", "scratch_heights"
ROWS, STREAKS, FLOWS = "scratch_rows", "scratch_streaks", "scratch_flows"

Strips = tuple[Tensor, Tensor, Tensor]
"""Each (T, K, H, n): columns, values, and which of those are new."""


class ScratchSettings(Section):
    """Line scratches."""

    enabled: bool = False
    """Remove thin, near-vertical lines that are no part of the scene, whether they last or not."""


class Scratches(Stage):
    """Needs the Motion stage before it."""

    def passes(self) -> Sequence[Pass]:
        lines = Pass(_found), Pass(_followed, 1, reads_samples=False), Pass(_lifted, FOLLOWED, reads_samples=False)
        return *lines, Pass(_streaks_found, 1, reads_samples=False), Pass(_streaks_mended, 1)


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


def _lifted(window: Window) -> Batch:
    batch, size = window.batch, _working_size(window.batch.size)
    none = torch.zeros(len(batch), device=batch.device)
    batch = batch.with_notes(scratch_fraction=none, scratches_left=none)
    if LINES not in batch.found:
        return batch
    scratch, doubtful, risk = batch.in_groups(judge, window.around(STEPS, FOLLOWED), window.around(HEIGHTS, FOLLOWED))
    lines = only(batch.found[LINES], scratch)

    def strips(plane: int) -> Strips:
        lift = partial(lifted, working_width=size[1], is_luma=plane == 0 and batch.format.family != "rgb")
        return batch.in_groups(lift, batch.units(plane), lines, heavy=True)

    result = batch.without_found(LINES, STEPS, HEIGHTS)
    if in_use(exists(lines)):
        result = _with_strips(result, strips, risk, box_mask(window, "spare"))
    rows = reduced_luma(result, (size[0] // ROWS_AVERAGED, size[1]))[:, 0]
    return result.with_found(**{ROWS: rows}).with_notes(scratches_left=doubtful.sum(1))


def _streaks_found(window: Window) -> Batch:
    batch = window.batch
    if ROWS not in batch.found:
        return batch
    back, onward = (link_to(window, offset) for offset in (-1, 1))
    flows, visible = torch.stack([back.flow, onward.flow], 1), back.visible * onward.visible
    streaks = batch.in_groups(find_streaks, window.around(ROWS, 1), flows, visible, heavy=True)
    streaks = streaks * window.present(1).all(1)[:, None, None]
    return batch.without_found(ROWS).with_found(**{STREAKS: streaks, FLOWS: flows})


def _streaks_mended(window: Window) -> Batch:
    batch, size = window.batch, _working_size(window.batch.size)
    if STREAKS not in batch.found:
        return batch
    scratch, risk = judge_streaks(window.around(STREAKS, 1), size)
    streaks, flows = batch.found[STREAKS] * scratch[..., None], batch.found[FLOWS]

    def strips(plane: int) -> Strips:
        def mend(three: Tensor, own: Tensor, flows: Tensor) -> Strips:
            return mended(to_units(three, batch.format, plane), own, flows, size)

        return batch.pointwise(mend, window.around(lambda other: other.planes[plane], 1), streaks, flows)

    result = batch.without_found(STREAKS, FLOWS)
    return _with_strips(result, strips, risk, box_mask(window, "spare")) if in_use(scratch) else result


def _with_strips(batch: Batch, strips: Callable[[int], Strips], risk: Tensor, spared: Tensor | None) -> Batch:
    for plane in range(batch.format.colour_planes):
        columns, values, changed = strips(plane)
        if spared is not None:
            down, across = batch.format.chroma_step if batch.format.is_chroma(plane) else (1, 1)
            changed = changed & ~cut_strips(spared[:, ::down, ::across], columns)
        # Where strips overlap they agree closely, and the greater value does not depend on the order.
        places, values = (part.transpose(1, 2).flatten(2) for part in (columns, values.where(changed, -torch.inf)))
        values = values.new_full(batch.planes[plane].shape, -torch.inf).scatter_reduce_(2, places, values, "amax")
        mask = values > -torch.inf
        batch = batch.with_units(plane, values, mask)
        if plane == 0:
            batch = with_records(batch.with_repairs(mask), "scratch", _records(columns, changed, risk, batch))
            share = mask.sum((1, 2), dtype=torch.int32) / mask[0].numel()
            batch = batch.with_notes(scratch_fraction=batch.notes["scratch_fraction"] + share)
    return batch


def _records(columns: Tensor, changed: Tensor, risk: Tensor, batch: Batch) -> Tensor:
    height, width = batch.size
    rows, touched = torch.arange(height, device=batch.device), changed.any(3)
    left, right = columns.where(changed, width).amin((2, 3)), columns.where(changed, 0).amax((2, 3)) + 1
    top, bottom = rows.where(touched, height).amin(2), rows.where(touched, 0).amax(2) + 1
    return torch.stack([left, top, right - left, bottom - top, changed.sum((2, 3)), risk], 2)
