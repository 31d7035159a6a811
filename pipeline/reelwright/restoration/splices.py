"""The stage that finds splices and bumps. It changes nothing: half a splice looks worse than a whole one."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from reelwright.motion.flow import SHADOW_FLOOR
from reelwright.motion.links import SMALL, link_to
from reelwright.motion.warp import median_flow, pixel_grid, sample, size_of
from reelwright.stages.batch import Batch
from reelwright.stages.boxes import SPARED_ROWS
from reelwright.stages.stage import Pass, Stage, Window
from reelwright.stages.units import luma_of

# In log luma: a splice draws an edge this strong that neither neighbour has...
FAINTEST = 0.03
# ...along this share of a row more than the picture's usual row has such edges, and in this many of the row's parts.
LEAST_SHARE, PARTS, FEWEST_PARTS = 0.3, 8, 6
# ...and along this share of both outer quarters.
AT_THE_SIDES = 0.1
# An edge of the scene may be this many times as strong in one picture as in the next.
SHARPER = 1.3
# In reduced rows: the frame line comes and goes there.
RIM = 6
# One column in so many is looked at.
STRIDE = 3
# A share of the height: the cement or the tape reaches so far past the edge.
SPREAD = 0.05
# As a share of the height: a picture that lies this far from both its neighbours, the same way, has jumped.
LEAST_BUMP = 0.02


class Splices(Stage):
    """Notes `splice` and `bump`, both as shares of the height, and keeps later repairs off a splice's rows.

    Needs the Motion stage before it.
    """

    def passes(self) -> Sequence[Pass]:
        return (Pass(_found, reach=1, reads_samples=False),)


def _found(window: Window) -> Batch:
    batch, inner = window.batch, window.present(1).all(1)
    if min(size_of(batch.found[SMALL])) < 4 * RIM:
        return batch
    three = window.around(SMALL, 1)
    flows = torch.stack([link_to(window, offset).flow for offset in (-1, 1)], 1)

    def find(three: Tensor, flows: Tensor) -> tuple[Tensor, Tensor]:
        luma = luma_of(three.split(1, 2).__getitem__, batch.format)
        return _spliced_rows(luma, flows), _bump(flows)

    rows, bump = batch.in_groups(find, three, flows)
    rows = functional.interpolate((rows & inner[:, None])[:, None].float(), batch.size[0])[:, 0]
    return batch.with_found(**{SPARED_ROWS: rows > 0}).with_notes(splice=rows.mean(1), bump=bump * inner)


def _spliced_rows(three: Tensor, flows: Tensor) -> Tensor:
    """(N, h) bool: from each edge of a splice to the frame line that it overlaps, which is the nearer one."""
    height, width = size_of(three)
    grid = pixel_grid((height, width), three.device)[..., ::STRIDE] + flows[..., ::STRIDE]
    pictures = torch.cat([three[:, 1:2, :, :, ::STRIDE], sample(three[:, ::2], grid)], 1)[:, :, 0]
    pictures, width = (pictures.clamp_(min=0) + SHADOW_FLOOR).log_(), pictures.shape[3]
    steps = pictures[:, :, RIM + 1 : 1 - RIM] - pictures[:, :, RIM - 1 : -RIM - 1]
    steps = functional.pad(torch.stack([steps, -steps], 2), (0, 0, RIM, RIM))
    known = steps[:, 1:].amax(1).clamp_(min=0)
    edges = steps[:, 0] > FAINTEST + SHARPER * known.maximum(known.roll(1, 2)).maximum(known.roll(-1, 2))
    # A splice is seldom quite level.
    edges = (edges | edges.roll(1, 2))[..., : width // PARTS * PARTS].unflatten(3, (PARTS, -1)).float().mean(4)
    edges = edges - edges.sort(2).values[:, :, height // 2, None]
    across = (edges.mean(3) > LEAST_SHARE) & ((edges > LEAST_SHARE / 2).sum(3) >= FEWEST_PARTS)
    # Lost emulsion can be as wide, but does not run from one side to the other.
    across &= edges.unflatten(3, (4, -1))[:, :, :, ::3].mean(4).amin(3) > AT_THE_SIDES
    across, rows = across.any(1), torch.arange(height, device=three.device)
    lowest = rows.where(across & (rows < height // 2), -height).amax(1, keepdim=True)
    highest = rows.where(across & (rows >= height // 2), 2 * height).amin(1, keepdim=True)
    return (rows <= lowest + SPREAD * height) | (rows >= highest - SPREAD * height)


def _bump(flows: Tensor) -> Tensor:
    back, onward = median_flow(flows, 4).flatten(2).unbind(1)
    jump = (back.minimum(onward).clamp_(min=0) + back.maximum(onward).clamp_(max=0)).norm(dim=1) / flows.shape[3]
    return functional.threshold(jump, LEAST_BUMP, 0)
