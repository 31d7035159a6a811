"""Gathers what the census is told of each mark: its look, its colour, the unrest around it, and where else it is."""

import torch
from torch import Tensor

from reelwright.motion.warp import resize, sample, size_of
from reelwright.restoration.dirt.census import CLUES, FACTS
from reelwright.restoration.dirt.evidence import Evidence
from reelwright.restoration.dirt.marks import Marks
from reelwright.restoration.dirt.travellers import seen_elsewhere
from reelwright.restoration.dirt.unrest import against_ground, oddities, unrest_around
from reelwright.stages.batch import Batch
from reelwright.stages.units import luma_of


def with_clues(batch: Batch, evidence: Evidence, marks: Marks, half_cover: Tensor, colours: Tensor) -> Batch:
    """With the `CLUES` and `FACTS` of its marks. `half_cover` is the share of each half-size pixel that they cover."""

    def from_around(centres: Tensor, spread: Tensor, cover: Tensor, half: Tensor, *parts: Tensor) -> Tensor:
        neighbours, motion, visible, differences = parts
        unrest = unrest_around(centres, resize(cover, size_of(motion)), differences, motion, visible)
        odd = oddities(against_ground(half, neighbours, motion, differences))
        return torch.cat([unrest, seen_elsewhere(odd, centres, spread)], 2)

    parts = evidence.neighbours, evidence.motion, evidence.visible, evidence.coarse_differences
    around = batch.in_groups(from_around, marks.centres, marks.spread, half_cover, evidence.half, *parts)
    own, ground = colours.split(2, 2)
    tints = torch.stack([own, ground, own - ground], 2).square_().unbind(3)
    height, width = (side / evidence.factor for side in batch.size)
    x, y = marks.centres.unbind(2)
    edge = torch.minimum(x.minimum(width - 1 - x), y.minimum(height - 1 - y)).clamp_(0, 40).log1p_()
    clues = [marks.looks, around, (tints[0] + tints[1]).sqrt_().add_(0.01).log_(), edge[..., None]]
    valid = (marks.area > 0)[..., None]
    numbers = torch.stack([marks.area, marks.contrast, marks.boldness, marks.relief, marks.showing, marks.forced], 2)
    facts = torch.cat([numbers, marks.centres, marks.shape, own], 2)
    return batch.with_found(**{CLUES: torch.cat(clues, 2).where(valid, 0), FACTS: facts.where(valid, 0)})


def colours_of(batch: Batch, marks: Marks, half: Tensor, around: Tensor) -> Tensor:
    """(T, M, 4): blue and red against the luma, at each mark and in its ground."""
    if batch.format.family == "grey":
        return marks.centres.new_zeros(*marks.area.shape, 4)
    places = marks.centres.mT[:, :, None] / 2 - 0.25
    planes = torch.cat([sample(half, places), sample(around, places)], 2)
    if batch.format.family == "rgb":
        planes = planes - luma_of(lambda plane: planes[:, plane : plane + 1], batch.format)
        return torch.stack([planes[:, 2] / 1.772, planes[:, 0] / 1.402], 2).flatten(1, 2).mT
    return planes[:, 1:].transpose(1, 2).flatten(1, 2).mT
