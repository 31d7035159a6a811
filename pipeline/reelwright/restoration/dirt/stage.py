"""The dirt stage. It changes only clipped highlights and the marks that it takes for dirt, so that grain survives."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from reelwright.kernels import on_host
from reelwright.motion.warp import Size
from reelwright.restoration.dirt.census import CLUES, FACTS, Census, Facts, clustering_of, extent_of, places_of
from reelwright.restoration.dirt.evidence import HALF, JUDGED, OFFSETS, Evidence, reduction, with_views
from reelwright.restoration.dirt.judge import Judge
from reelwright.restoration.dirt.proposals import Proposals
from reelwright.restoration.dirt.recurring import STRONGEST, recurring_odds
from reelwright.restoration.dirt.search import search
from reelwright.restoration.dirt.settings import DirtSettings
from reelwright.restoration.dirt.travellers import tracks
from reelwright.restoration.dirt.verdicts import NOTES, verdicts
from reelwright.stages.batch import Batch
from reelwright.stages.boxes import box_mask
from reelwright.stages.repairs import with_records
from reelwright.stages.stage import Pass, Stage, Window
from reelwright.weights import load_weights, shipped

# With one neighbour nothing says which of the two pictures has the mark.
FEWEST_PICTURES = 3
# Pictures on each side whose marks are tallied.
CENSUS_REACH = 12
# The log odds from which a pixel looks dirty at half strength, and how far odds fall from strength 0 to strength 1.
USUAL_ODDS, ODDS_RANGE = 0.5, 8.0
PROPOSALS, READ, TALLIES, PLACES = "proposals", "marks as read", "tallies", "marks' places"


class Search(Stage):
    """The first part of `Dirt`, which its training needs alone: each picture's marks, with their clues and fills."""

    def __init__(self, settings: DirtSettings) -> None:
        self.caution = ODDS_RANGE * (0.5 - settings.strength)
        self.pixels = settings.pixels
        self.weights = (settings.weights or shipped("judge"),)

    def passes(self) -> Sequence[Pass]:
        return Pass(self._view), Pass(self._search, reach=2), Pass(self._follow, reach=2, reads_samples=False)

    def judged_size(self, batch: Batch) -> Size:
        factor = reduction(batch.size, self.pixels)
        return -(-batch.size[0] // factor), -(-batch.size[1] // factor)

    def _view(self, window: Window) -> Batch:
        return with_views(window.batch, reduction(window.batch.size, self.pixels))

    def _search(self, window: Window) -> Batch:
        if window.shot.length < FEWEST_PICTURES:
            return window.batch
        judge = load_weights(Judge.from_metadata, self.weights[0], window.batch.device)
        factor, threshold = reduction(window.batch.size, self.pixels), USUAL_ODDS + self.caution / 2
        batch, proposals = search(Evidence.gather(window, factor), judge, threshold)
        return replace(batch.without_found(JUDGED, HALF), sparse={PROPOSALS: proposals})

    def _follow(self, window: Window) -> Batch:
        batch = window.batch
        if FACTS not in batch.found:
            return batch

        def followed(five: Tensor) -> Tensor:
            room = five.shape[2]
            count = max(int(five[..., 0].count_nonzero(2).max()), 1) if on_host(five) else room
            rows = Facts.of(five[:, :, :count]).likeness()
            found = tracks(rows[:, 2], torch.stack([rows[:, 2 + offset] for offset in OFFSETS], 1))
            return torch.nn.functional.pad(found, (0, 0, 0, room - count))

        found = batch.in_groups(followed, window.around(FACTS, 2) * window.present(2)[..., None, None], heavy=True)
        places = places_of(Facts.of(batch.found[FACTS]), self.judged_size(batch))
        return batch.with_found(**{CLUES: torch.cat([batch.found[CLUES], found], 2), PLACES: places})


class Dirt(Search):
    def __init__(self, settings: DirtSettings) -> None:
        super().__init__(settings)
        self.weights += (settings.census_weights or shipped("census"),)

    def passes(self) -> Sequence[Pass]:
        return *super().passes(), Pass(self._tally), Pass(self._repair, CENSUS_REACH, reads_samples=False)

    def _tally(self, window: Window) -> Batch:
        batch, census = window.batch, load_weights(Census.from_metadata, self.weights[1], window.batch.device)
        if FACTS not in batch.found:
            return batch
        marks, tallies = batch.in_groups(
            lambda clues, facts: census.read(clues, Facts.of(facts)), batch.found[CLUES], batch.found[FACTS]
        )
        return batch.with_found(**{READ: marks, TALLIES: tallies})

    def _repair(self, window: Window) -> Batch:
        batch, census = window.batch, load_weights(Census.from_metadata, self.weights[1], window.batch.device)
        if FACTS not in batch.found:
            return batch
        judged = self.judged_size(batch)

        def decide(marks: Tensor, rows: Tensor, present: Tensor, *around: Tensor) -> tuple[Tensor, ...]:
            facts, counted, (tallies, places, strongest) = Facts.of(rows), present.float(), around
            counted[:, CENSUS_REACH].zero_()
            others, placed = (
                (counted[:, None] @ each.flatten(2)).view(-1, *each.shape[2:]) for each in (tallies, places)
            )
            clustering, extent = clustering_of(facts, placed), extent_of(judged, counted.sum(1))
            odds = census.decide(marks, facts, tallies[:, CENSUS_REACH], others, clustering, extent)
            recurring = recurring_odds(facts, Facts.of((strongest * counted[..., None, None]).flatten(1, 2)), judged)
            return verdicts(odds, facts, recurring, self.caution, judged)

        picks = TALLIES, PLACES, lambda each: each.found[FACTS][:, :STRONGEST]
        around = window.present(CENSUS_REACH), *(window.around(pick, CENSUS_REACH) for pick in picks)
        accepted, risk, notes = batch.in_groups(decide, batch.found[READ], batch.found[FACTS], *around)
        proposals: Proposals = batch.sparse[PROPOSALS]
        batch, boxes = proposals.part(batch.indices).applied(batch, accepted, box_mask(window, "spare"))
        batch = with_records(replace(batch, sparse={}), "dirt", torch.cat([boxes, risk[..., None]], 2))
        return batch.with_notes(**dict(zip(NOTES, notes.unbind(1), strict=True)))
