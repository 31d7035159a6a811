"""The dirt stage. It changes only the pixels that the judge is sure of, so that grain survives."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn import functional

from reelwright.motion.warp import size_of
from reelwright.picture import Picture
from reelwright.restoration.dirt.caution import caution
from reelwright.restoration.dirt.evidence import CELL, Evidence, View, candidates
from reelwright.restoration.dirt.fill import repair
from reelwright.restoration.dirt.judge import Judge, tile_odds
from reelwright.restoration.dirt.overview import overview
from reelwright.restoration.dirt.quantised import AnyJudge, quickest
from reelwright.restoration.dirt.settings import DirtSettings
from reelwright.restoration.dirt.tiles import MARGIN, TILE_CELLS, aligned_tiles, cut_tiles, paste, under_tiles
from reelwright.stage import ShotFacts, Stage, over_windows
from reelwright.weights import load_weights, shipped

# With one neighbour nothing says which of the two pictures has the mark.
FEWEST_PICTURES = 3
# Log odds from the survey above which a tile is looked at closely.
CANDIDATE_ODDS = -1.0
# The log odds that a repair needs at half strength, and how far they fall from strength 0 to strength 1.
USUAL_ODDS, ODDS_RANGE = 0.5, 8.0
# Log odds below the threshold within which a pixel that is left alone is reported as doubtful.
DOUBT = 1.5
# In units. A wrong repair of this size is plain to see.
VISIBLE = 0.08
# Where the neighbours agree, doubt is mostly about the rim of real dirt, and counts this much toward the risk.
CALM_RISK = 0.15
# Tiles are judged in multiples of this, so that few kernels are ever prepared.
TILE_BATCH = 32
# At first. A GPU takes all of an SD frame at once.
MOST_TILES = 512 * TILE_BATCH


class Dirt(Stage):
    reach = 2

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
        picture, (height, width) = evidence.centre.picture, evidence.centre.size
        padded = size_of(evidence.centre.full)
        loaded = load_weights(Judge.from_metadata, self.weights[0], picture.device)
        judge = quickest(loaded) if picture.device.type == "cpu" else loaded
        context = judge.survey(overview(evidence)[None])
        suspect = tile_odds(context).flatten() > CANDIDATE_ODDS + min(self.threshold, 0)
        tiles = candidates(suspect)
        if not len(tiles):
            return picture.with_notes(doubtful_fraction=0.0, risky_fraction=0.0)
        odds, shares, plain = self._look_closely(judge, evidence, context, tiles)
        odds = odds.masked_fill(~suspect[tiles, None, None], -torch.inf)
        doubt, unrest = _caution(evidence, odds > self.threshold, tiles).unbind(1)
        odds = odds - doubt
        risk = torch.sigmoid(-odds) * unrest.clamp(min=CALM_RISK)
        dirty = odds > self.threshold
        mask = paste(dirty[:, None].to(torch.uint8), tiles, padded)[:, :height, :width]
        # As bytes, because nearly all of this is zeros.
        return repair(evidence, mask, paste(shares.mul_(255).round_().to(torch.uint8), tiles, padded)).with_notes(
            doubtful_fraction=(plain * (~dirty & (odds > self.threshold - DOUBT))).sum() / (height * width),
            risky_fraction=(plain * dirty * risk).sum() / (height * width),
        )

    def _look_closely(self, judge: AnyJudge, evidence: Evidence, context: Tensor, tiles: Tensor) -> list[Tensor]:
        """A device that runs out of memory gets half as many tiles at a time from then on."""
        padded = functional.pad(tiles, (0, -len(tiles) % TILE_BATCH))
        while True:
            try:
                parts = [_decide(judge, evidence, context, batch) for batch in padded.split(self._most_tiles)]
                return [torch.cat(results)[: len(tiles)] for results in zip(*parts, strict=True)]
            except torch.OutOfMemoryError:
                if self._most_tiles == TILE_BATCH:
                    raise
                self._most_tiles //= 2


def _decide(judge: AnyJudge, evidence: Evidence, context: Tensor, tiles: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The judge's odds and shares, and from 0 to 1 how plain to see a repair of each pixel would be."""
    aligned, close_context = aligned_tiles(evidence, tiles), under_tiles(context, tiles)
    odds, shares = judge.decide(aligned, close_context)
    core = aligned[:, :, MARGIN:-MARGIN, MARGIN:-MARGIN]
    return odds, shares, ((core[:, 0] - (core[:, 1] + core[:, 2]) / 2).abs() / VISIBLE).clamp_(max=1)


def _caution(evidence: Evidence, dirty: Tensor, tiles: Tensor) -> Tensor:
    """(T, 2, TILE, TILE): `caution` under each tile."""
    covered = paste(functional.avg_pool2d(dirty[:, None].float(), CELL), tiles, size_of(evidence.visible))
    by_cell = cut_tiles(caution(evidence, covered)[None], tiles, TILE_CELLS, 0)
    return by_cell.repeat_interleave(CELL, 2).repeat_interleave(CELL, 3)
