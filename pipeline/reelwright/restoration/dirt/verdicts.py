"""From the census's odds to what is repaired, and to what the logs say of it."""

import math

import torch
from torch import Tensor

from reelwright.motion.warp import Size
from reelwright.restoration.dirt.census import LARGEST_AREA, USUAL_AREA, Facts

# The log odds that a repair needs: for a mark that could hardly be seen to go wrong, and for one that plainly would.
HARMLESS_ODDS, HARMFUL_ODDS = -0.5, 2.0
# The latter falls to this in a picture with this many sure blotches in the usual area, where one more is no surprise.
BLOTCHED_ODDS, BLOTCHED = -0.25, 3
# A sure blotch has these log odds, and counts in full from this area in judged pixels.
SURE, BLOTCH_AREA = 2.5, 100
# In judged pixels and in units. A wrong repair of this area and contrast is plain to see.
VISIBLE_AREA, VISIBLE = 24, 0.1
# Marks that cover this share of a picture are no dirt on it: it is another picture, such as a title.
MOST_DIRT = 0.25
# A mark that is left alone is doubtful from this chance of being dirt.
DOUBT = 0.2

NOTES = (
    "doubtful_fraction",
    "risky_fraction",
    "visible_repairs",
    "marks_repaired",
    "marks_left",
    "recurring_repairs",
)


def verdicts(
    odds: Tensor, facts: Facts, recurring: Tensor, caution: float, judged: Size
) -> tuple[Tensor, Tensor, Tensor]:
    """Which marks (T, M) are repaired, the risk of each, and the `NOTES` (T, n)."""
    odds = (odds - recurring).masked_fill(facts.forced > 0, torch.inf)
    plain = (facts.contrast.abs() / VISIBLE).clamp_(max=1)
    seen = (facts.area / VISIBLE_AREA).clamp_(max=1).mul_(plain)
    blotches = (facts.area / BLOTCH_AREA).clamp_(max=1).square_().mul_(plain).mul_(odds > SURE).sum(1, keepdim=True)
    blotched = blotches.mul_(USUAL_AREA / (BLOTCHED * min(math.prod(judged), LARGEST_AREA))).clamp_(max=1)
    needed = blotched.mul_(BLOTCHED_ODDS - HARMFUL_ODDS).add_(HARMFUL_ODDS - HARMLESS_ODDS) * seen
    accepted = (odds > needed.add_(HARMLESS_ODDS + caution)) & (facts.area > 0)
    accepted &= (facts.area.sum(1, keepdim=True) < MOST_DIRT * math.prod(judged)) | (facts.forced > 0)
    risk, share = torch.sigmoid(-odds), facts.area * plain / math.prod(judged)
    harm, left = risk * accepted, (1 - risk).where(~accepted & (risk < 1 - DOUBT) & (facts.area > 0), 0)
    notes = torch.stack(
        [
            share * left.sign(),
            share * harm,
            seen * accepted,
            accepted.float(),
            left * plain,
            seen * accepted * recurring.sign(),
        ],
        1,
    ).sum(2)
    return accepted, risk, notes
