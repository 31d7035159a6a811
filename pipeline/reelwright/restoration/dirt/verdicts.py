"""From the census's odds to what is repaired, and to what the logs say of it."""

import math

import torch
from torch import Tensor

from reelwright.motion.warp import Size
from reelwright.restoration.dirt.census import LARGEST_AREA, USUAL_AREA, Facts

# The log odds that a repair needs: for a mark that could hardly be seen to go wrong, and for one that plainly would.
HARMLESS_ODDS, HARMFUL_ODDS = -5.0, 2.5
# The former is this in a clean picture, where no small mark has log odds above minus the second.
CLEAN_ODDS, SIGN_OF_DUST = -1.0, 2.5
# The latter falls to this as a picture goes from few to many sure blotches in the usual area.
BLOTCHED_ODDS, FEW, MANY = -0.25, 1, 3
# A sure blotch has these log odds, and counts in full from this area in judged pixels.
SURE, BLOTCH_AREA = 2.0, 100
# In units. The area of a fainter mark counts less.
PLAIN = 0.15
# A mistake is seen if the mark is wide. Or else enough of it must show, and its boldness plus the detail that it hides,
# or that detail alone, must be large. Each counts from its first value, and in full from its second. Areas are in
# judged pixels, and the rest in units.
NOT_TINY, BOLD, DETAILED, WIDE = (5, 13), (0.08, 0.13), (0.03, 0.08), (300, 1500)
# A wrong repair spoils only part of what shows. The risk of a whole patch begins at the first area, and is full at the
# second.
PATCH = 10, 20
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
    plain, seen = (facts.boldness / PLAIN).clamp_(max=1), visibility(facts)
    accepted = (odds > _odds_needed(odds, facts, plain, seen, judged) + caution) & (facts.area > 0)
    accepted &= (facts.area.sum(1, keepdim=True) < MOST_DIRT * math.prod(judged)) | (facts.forced > 0)
    wrong, share = torch.sigmoid(-odds), facts.area * plain / math.prod(judged)
    left, visible = (1 - wrong).where(~accepted & (wrong < 1 - DOUBT) & (facts.area > 0), 0), seen * accepted
    notes = share * left.sign(), share * wrong * visible, visible, accepted.float(), left, visible * recurring.sign()
    patch = _ramp(facts.showing, PATCH).maximum(_ramp(facts.area, WIDE))
    return accepted, wrong * seen * patch, torch.stack(notes, 1).sum(2)


def _odds_needed(odds: Tensor, facts: Facts, plain: Tensor, seen: Tensor, judged: Size) -> Tensor:
    likeliest = odds.where((facts.area > 0) & (facts.area < BLOTCH_AREA), -torch.inf).amax(1, keepdim=True)
    harmless = (likeliest + SIGN_OF_DUST).clamp_(0, 1).mul_(HARMLESS_ODDS - CLEAN_ODDS).add_(CLEAN_ODDS)
    blotches = (facts.area / BLOTCH_AREA).clamp_(max=1).square_().mul_(plain).mul_(odds > SURE).sum(1, keepdim=True)
    blotched = _ramp(blotches.mul_(USUAL_AREA / min(math.prod(judged), LARGEST_AREA)), (FEW, MANY))
    return harmless.lerp(blotched.mul_(BLOTCHED_ODDS - HARMFUL_ODDS).add_(HARMFUL_ODDS), seen)


def visibility(facts: Facts) -> Tensor:
    """(T, M) from 0 to 1: how plain it would be to see, if a mark were repaired by mistake."""
    plain = _ramp(facts.boldness + facts.relief, BOLD).maximum(_ramp(facts.relief, DETAILED))
    return plain.mul_(_ramp(facts.showing, NOT_TINY)).maximum(_ramp(facts.area, WIDE))


def _ramp(values: Tensor, bounds: tuple[float, float]) -> Tensor:
    return (values - bounds[0]).div_(bounds[1] - bounds[0]).clamp_(0, 1)
