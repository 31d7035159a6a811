"""The last stage: it changes nothing, and notes how each picture was and is."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from reelwright.kernels import host_form
from reelwright.motion.links import FORWARD, link_to
from reelwright.motion.warp import pair, size_of, stretch, warp
from reelwright.quality.readings import block_means, likeness, steadiness
from reelwright.quality.schemas import GAUGED, LIKENESS, SLICE_ROWS, SLICES, both_sides
from reelwright.stages.batch import Batch
from reelwright.stages.stage import Pass, Stage, Window
from reelwright.stages.units import luma_of, movable, to_units

# Pixels on the short side of the miniature that is measured: whatever the frame's size, the cost is the same.
MINIATURE_SIDE = 64
# Each pixel of the miniature is the mean of this many samples squared, which tames grain and aliasing.
SAMPLES_PER_SIDE = 3
MINIATURE = "miniature"
"""Found: (T, 2, h, w), the luma before and after, in units."""

_SLICE_NOTES = tuple(f"{name}_{row}" for name in SLICES for row in range(SLICE_ROWS))


class Gauge(Stage):
    """Notes brightness, contrast, flicker, OFE1, roughness and a time-slice column, each before and after.

    Also how like the two are, and how much was repaired or could not be followed.
    """

    def passes(self) -> Sequence[Pass]:
        return Pass(_seen_alone), Pass(_seen_in_time, reach=1, reads_samples=False)


def _seen_alone(window: Window) -> Batch:
    batch, side = window.batch, min(window.batch.size)
    samples = min(max(side // MINIATURE_SIDE, 1), SAMPLES_PER_SIDE)
    stride, count = max(side // (MINIATURE_SIDE * samples), 1), 3 if batch.format.family == "rgb" else 1

    def read(*sparse: Tensor) -> tuple[Tensor, Tensor]:
        lumas = luma_of(lambda plane: to_units(sparse[plane], batch.format, plane), batch.format)
        miniature = block_means(lumas, samples)
        slices = functional.adaptive_avg_pool1d(miniature.mean(3), SLICE_ROWS).flatten(1)
        return miniature, torch.cat([slices, likeness(lumas)], 1)

    def both(plane: int) -> Tensor:
        sides = [movable(planes[plane])[:, ::stride, ::stride] for planes in (batch.source, batch.planes)]
        return torch.stack(sides, 1).view(batch.planes[plane].dtype)

    miniature, values = batch.in_groups(read, *map(both, range(count)))
    share = values.new_zeros(len(batch)) if batch.repaired is None else _share_set(batch.repaired)
    notes = dict(zip((*_SLICE_NOTES, *LIKENESS), values.unbind(1), strict=True))
    return batch.with_found(**{MINIATURE: miniature}).with_notes(**notes, repaired_fraction=share)


@host_form(lambda masks: torch.tensor([len(mask.ravel().nonzero()[0]) / mask.size for mask in masks]).numpy())
def _share_set(masks: Tensor) -> Tensor:
    return masks.flatten(1).sum(1, dtype=torch.int32) / masks[0].numel()


def _seen_in_time(window: Window) -> Batch:
    batch, present, three = window.batch, window.present(1)[:, ::2], window.around(MINIATURE, 1)
    followed = FORWARD in batch.found
    links = [torch.stack([link_to(window, offset).packed for offset in (-1, 1)], 1)] if followed else []
    values = batch.in_groups(_compare, three, present, *links)
    notes = dict(zip((*both_sides(*GAUGED), "unfollowed_fraction"), values.unbind(1), strict=True))
    for name in both_sides("ofe1"):
        notes[name] = notes[name].where(present[:, 0] & followed, torch.nan)
    if not followed or window.shot.length == 1:
        del notes["unfollowed_fraction"]
    return batch.with_notes(**notes)


def _compare(three: Tensor, present: Tensor, links: Tensor | None = None) -> Tensor:
    def either(both: Tensor) -> Tensor:
        """At a shot's end the one neighbour stands for both."""
        return torch.where(present[..., None, None, None], both, both.flip(1))

    current, near = three[:, 1], either(three[:, ::2])
    aligned, visible, lost = near, torch.ones_like(near[:, :, :1]), torch.zeros_like(current[:, :1, 0, 0])
    if links is not None:
        (rows, columns), (height, width), links = size_of(current), size_of(links), either(links)
        flow, visible = stretch(links, rows, columns, height / rows, width / columns).split(2, 2)
        aligned = warp(near, flow * pair(columns / width, rows / height, flow.device))
        lost = 1 - links[:, 0, 2:].maximum(links[:, 1, 2:]).mean((2, 3))
    scale = torch.where(present.all(1), 1.5**-0.5, 2**-0.5)
    return torch.cat([steadiness(current, near, aligned, visible, scale), lost], 1)
