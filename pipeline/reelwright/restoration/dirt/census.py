"""Weighs each mark against all the marks around it in time: is this film dirty at all, and with what?

A small network reads each mark's clues. It tallies what it has read over the nearby pictures, bright and dark apart,
and decides on each mark in the light of those tallies. Its result is the log odds that filling the mark mends the
picture.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor, nn

from reelwright.motion.warp import Size, as_grid, box_blur, read

CLUES, FACTS = "marks' clues", "marks' facts"
"""Found: (T, M, n) for the network, and (T, M, 12) for `Facts`."""
CLUE_COUNT, CLUSTERING_COUNT = 90, 8
TALLIES, WIDTH = 8, 64
# In judged pixels. A larger frame has no more dirt than this, only more pixels to each mark.
USUAL_AREA, LARGEST_AREA = 100_000, 250_000
# In judged pixels: the side of the places that marks are counted in, and the area from which one is large.
PLACE, LARGE = 16, 40
# In units: the contrast from which a mark is counted there.
PLAIN = 0.05


@dataclass(frozen=True)
class Facts:
    """Of marks (..., M), as `Marks` describes them."""

    area: Tensor
    """0 for padding."""
    contrast: Tensor
    boldness: Tensor
    relief: Tensor
    showing: Tensor
    forced: Tensor
    centres: Tensor
    shape: Tensor
    colour: Tensor

    @classmethod
    def of(cls, rows: Tensor) -> Self:
        return cls(*rows[..., :6].unbind(-1), *rows[..., 6:].split(2, -1))

    @property
    def sides(self) -> Tensor:
        """(..., M, 2): 1 for bright, or for dark."""
        return torch.stack([self.contrast > 0, (self.contrast <= 0) & (self.area > 0)], -1).float()

    def likeness(self) -> Tensor:
        """For `tracks`. Two sightings of one thing differ by about 1 in each column, and padding matches nothing."""
        sizes = torch.stack([self.area.add(1).log_() * 2.5, self.contrast.abs().add_(0.02).log_() * 3], -1)
        side = (self.contrast.sign() * 3).where(self.area > 0, 30)[..., None]
        return torch.cat([self.centres, sizes, side, self.shape * 3, self.colour * 30], -1)


def places_of(facts: Facts, judged: Size) -> Tensor:
    """(T, 4, rows, columns): how many bright and dark marks lie in each place, and how many large ones."""
    rows, columns = (-(-side // PLACE) for side in judged)
    x, y = (facts.centres / PLACE).long().unbind(2)
    plain = facts.sides * (facts.contrast.abs() > PLAIN)[..., None]
    counted = torch.cat([plain, plain * (facts.area > LARGE)[..., None]], 2).mT
    counts = counted.new_zeros(len(counted), 4, rows * columns)
    return counts.scatter_add_(2, (y * columns + x)[:, None].expand_as(counted), counted).unflatten(2, (rows, columns))


def clustering_of(facts: Facts, others: Tensor) -> Tensor:
    """(T, M, CLUSTERING_COUNT): how often the `others`, summed `places_of`, have such a mark here and around."""
    rows, columns = others.shape[2:]
    maps = torch.cat([others, box_blur(others, 1), box_blur(others, 3)], 1)
    near = read(maps, as_grid(facts.centres.mT[:, :, None], (rows * PLACE, columns * PLACE)))[:, :, 0]
    counts = torch.cat([near, others.mean((2, 3))[..., None].expand(-1, -1, near.shape[2])], 1).mT
    return counts[..., ::2].where(facts.contrast[..., None] > 0, counts[..., 1::2]).add_(0.01).log_()


class Census(nn.Module):
    centre: Tensor
    scale: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(CLUE_COUNT))
        self.register_buffer("scale", torch.ones(CLUE_COUNT))
        self.reader = nn.Sequential(nn.Linear(CLUE_COUNT, WIDTH), nn.SiLU(), nn.Linear(WIDTH, WIDTH), nn.SiLU())
        self.counter = nn.Linear(WIDTH, TALLIES)
        inputs = WIDTH + 3 * TALLIES + CLUSTERING_COUNT + 3
        self.decider = nn.Sequential(
            nn.Linear(inputs, WIDTH), nn.SiLU(), nn.Linear(WIDTH, WIDTH // 2), nn.SiLU(), nn.Linear(WIDTH // 2, 1)
        )

    @classmethod
    def from_metadata(cls, metadata: Mapping[str, str]) -> Self:
        return cls()

    def read(self, clues: Tensor, facts: Facts) -> tuple[Tensor, Tensor]:
        """What it makes of each mark (T, M, WIDTH), and each picture's tallies (T, 2, TALLIES + 4)."""
        marks = self.reader(((clues - self.centre) * self.scale).clamp(-4, 4))
        counts = self.counter(marks).sigmoid()
        tallied = torch.cat([counts, counts[..., :1] * facts.shape, counts[..., 1:2] * facts.colour], 2)
        return marks, facts.sides.mT @ tallied

    def decide(
        self, marks: Tensor, facts: Facts, own: Tensor, others: Tensor, clustering: Tensor, extent: Tensor
    ) -> Tensor:
        """(T, M). `others` are the summed tallies of the nearby pictures, and `extent` (T, 2) is from `extent_of`."""
        sides, (area, pictures) = facts.sides, extent[:, None].split(1, 2)
        same, opposite = (sides @ torch.cat([others, others.flip(1)], 2)).chunk(2, 2)
        counts, shape, colour = same.split([TALLIES, 2, 2], 2)
        beside = (sides @ own)[..., :TALLIES] - self.counter(marks).sigmoid()
        densities = (
            torch.cat([torch.cat([counts, opposite[..., :TALLIES]], 2) / pictures, beside.clamp(min=0)], 2) / area
        )
        aligned = (shape * facts.shape).sum(2, keepdim=True) / (counts[..., :1] + 1)
        tinted = (colour / (counts[..., 1:2] + 1) - facts.colour).square().sum(2, keepdim=True).add(
            1e-4
        ).log() / 4 + 1.5
        seen = (area * pictures).log().expand_as(aligned) / 2 - 1
        inputs = [marks, (densities + 0.02).log() / 2, clustering / 2 + 1, 4 * aligned, tinted, seen]
        return self.decider(torch.cat(inputs, 2))[..., 0]


def extent_of(judged: Size, pictures: Tensor) -> Tensor:
    """(T, 2): how much film a census has seen: the area of a picture, and the number of other `pictures` (T,)."""
    area = min(math.prod(judged), LARGEST_AREA) / USUAL_AREA
    return torch.stack([torch.full_like(pictures, area), pictures], 1)
