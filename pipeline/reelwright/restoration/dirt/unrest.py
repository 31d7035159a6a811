"""Clues from around each mark. Dirt falls anywhere, while things turn up where the scene is restless."""

import torch
from torch import Tensor

from reelwright.motion.flow import length
from reelwright.motion.warp import as_grid, box_blur, dilate, halved_from, median_flow, read, resize, size_of
from reelwright.restoration.dirt.alignment import middle_pair
from reelwright.restoration.dirt.tiles import CELL

# In units: the contrast of what counts as odd.
ODD = 0.08
# The ground's motion is the median flow of cells this far apart. In judged pixels: how far flow may stray from it.
PROBE_STEP, ASTRAY = 6, 4
# Unrest is measured on blocks of this many cells a side: on the mark's own, and within these radii.
BLOCK, RADII = 4, (1, 4)


def oddities(differences: Tensor) -> Tensor:
    """(T, 5, h, w): what each of the aligned pictures has that most of them have not, the centre's first."""
    (low, high), result = middle_pair(differences), differences.new_empty(len(differences), 5, *size_of(differences))
    median = torch.add(low.clamp_(min=0), high.clamp_(max=0), out=result[:, :1])
    torch.sub(median, differences, out=result[:, 1:])
    return result


def against_ground(half: Tensor, neighbours: Tensor, motion: Tensor, differences: Tensor) -> Tensor:
    """The coarse `differences`, but aligned by the ground's motion wherever the flow strays from that.

    Flow that catches a traveller in one neighbour, or in part, would hide that its steps are equal.
    """
    flows, ground = motion[:, :, :2], median_flow(motion[:, :, :2], PROBE_STEP)
    found = halved_from(neighbours[:, :, None], ground / 2)
    grounded = (resize(half, size_of(flows)) - found[:, :, 0]).sub_(motion[:, :, 2])
    return differences.lerp(grounded, length(flows - ground)[:, :, 0].sub_(ASTRAY).sign_().clamp_(min=0))


def unrest_around(centres: Tensor, dirty: Tensor, differences: Tensor, motion: Tensor, visible: Tensor) -> Tensor:
    """(T, M, n), for marks at `centres`. `dirty` (T, 1, h, w) is the share of each cell that they cover."""
    rows, columns = size_of(dirty)
    odd = oddities(differences).abs_().div_(ODD).sub_(0.5).clamp_(0, 1)
    flows = motion[:, :2, :2]
    against = length(flows - median_flow(flows, PROBE_STEP)).mean(1).div_(4 * CELL).clamp_(max=1)
    unexplained = odd[:, :1] * (dilate(dirty, 1) == 0)
    mismatch = differences[:, :2].abs().div_(ODD).clamp_(max=1)
    maps = [odd[:, 1:], mismatch, unexplained, dirty, 1 - visible[:, :2].amax(1, keepdim=True), against, odd[:, :1]]
    blocks = resize(torch.cat(maps, 1), (rows // BLOCK, columns // BLOCK))
    blurred = [blocks, *(box_blur(blocks, radius) for radius in RADII)]
    places = as_grid(centres.mT[:, :, None], (rows * CELL, columns * CELL))
    near = torch.cat([read(each, places) for each in blurred], 2)
    whole = torch.stack([blocks.mean((2, 3)), blurred[-1].amax((2, 3))], 2)
    clues = torch.cat([near, whole[..., None].expand(-1, -1, -1, near.shape[3])], 2)
    # Which neighbour is the restless one says nothing.
    ordered = [clues[:, :4].sort(dim=1).values[:, 1:], clues[:, 4:6].sort(dim=1).values, clues[:, 6:]]
    return torch.cat(ordered, 1).flatten(1, 2).mT.add(0.003).log_()
