"""The dirt stage. It changes only clipped highlights and what the judge is sure of, so that grain survives."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn import functional

from reelwright.motion.warp import size_of
from reelwright.restoration.dirt.caution import SURE, caution
from reelwright.restoration.dirt.evidence import Evidence, View, candidates
from reelwright.restoration.dirt.fill import repair
from reelwright.restoration.dirt.highlights import with_highlights
from reelwright.restoration.dirt.judge import Judge, tile_odds
from reelwright.restoration.dirt.overview import overview
from reelwright.restoration.dirt.quantised import AnyJudge, quickest
from reelwright.restoration.dirt.settings import DirtSettings
from reelwright.restoration.dirt.tiles import aligned_tiles
from reelwright.restoration.dirt.verdicts import cover, settle
from reelwright.stages.picture import Picture
from reelwright.stages.stage import ShotFacts, Stage, over_windows
from reelwright.weights import load_weights, shipped

# With one neighbour nothing says which of the two pictures has the mark.
FEWEST_PICTURES = 3
# Log odds from the survey above which a tile is looked at closely.
CANDIDATE_ODDS = -1.0
# The log odds that a repair needs at half strength, and how far they fall from strength 0 to strength 1.
USUAL_ODDS, ODDS_RANGE = 0.5, 8.0
# The log odds of a tile that the survey does not suspect. A GPU looks at those too.
NEVER = -1e4
# Tiles are judged in multiples of this, so that few kernels are ever prepared.
TILE_BATCH = 32
# At first. A GPU takes all of an SD frame at once.
MOST_TILES = 512 * TILE_BATCH


class Dirt(Stage):
    reach = 2
    quick_flow = True

    def __init__(self, settings: DirtSettings) -> None:
        self.threshold = USUAL_ODDS + ODDS_RANGE * (0.5 - settings.strength)
        self._most_tiles = MOST_TILES
        self.pixels = settings.pixels
        self.weights = (settings.weights or shipped("judge"),)

    def run(self, pictures: Iterator[Picture], shot: ShotFacts, wanted: range) -> Iterator[Picture]:
        if shot.length < FEWEST_PICTURES:
            yield from (picture for picture in pictures if picture.index in wanted)
            return
        views = (View.of(picture, self.pixels) for picture in pictures)
        yield from over_windows(lambda window: self._clean(Evidence.gather(window)), views, shot, wanted, self.reach)

    def _clean(self, evidence: Evidence) -> Picture:
        picture, (height, width) = with_highlights(evidence), evidence.centre.size
        loaded = load_weights(Judge.from_metadata, self.weights[0], picture.device)
        judge = quickest(loaded) if picture.device.type == "cpu" else loaded
        context = judge.survey(overview(evidence)[None])
        suspect = tile_odds(context).flatten() > CANDIDATE_ODDS + min(self.threshold, 0)
        tiles = candidates(suspect)
        if not len(tiles):
            return picture.with_notes(doubtful_fraction=0.0, risky_fraction=0.0)
        aligned, odds, verdict = self._look_closely(judge, evidence, context, tiles)
        odds = odds.masked_fill(~suspect[tiles, None, None], NEVER)
        dirty, sure = (cover(odds, self.threshold + more, tiles, *size_of(evidence.visible)) for more in (0, SURE))
        doubts = caution(evidence, dirty, sure)
        mask, shares, counts = settle(odds, self.threshold, verdict, aligned, doubts, tiles)
        doubtful, risky = counts / (height * width)
        repaired = repair(picture, evidence, mask[:, :height, :width], shares)
        return repaired.with_notes(doubtful_fraction=doubtful, risky_fraction=risky)

    def _look_closely(self, judge: AnyJudge, evidence: Evidence, context: Tensor, tiles: Tensor) -> list[Tensor]:
        """A device that runs out of memory gets half as many tiles at a time from then on."""
        padded = functional.pad(tiles, (0, -len(tiles) % TILE_BATCH))
        while True:
            try:
                parts = [_decide(judge, evidence, context, batch) for batch in padded.split(self._most_tiles)]
                whole = map(torch.cat, zip(*parts, strict=True)) if parts[1:] else parts[0]
                return [result[: len(tiles)] for result in whole]
            except torch.OutOfMemoryError:
                if self._most_tiles == TILE_BATCH:
                    raise
                self._most_tiles //= 2


def _decide(judge: AnyJudge, evidence: Evidence, context: Tensor, tiles: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    aligned = aligned_tiles(evidence, tiles)
    return aligned, *judge.decide(aligned, context, tiles)
