"""Second thoughts on the judge's verdicts, from what shows only once all of them are in."""

import torch
from torch import Tensor

from reelwright.motion.warp import box_blur, dilate, resize, size_of
from reelwright.restoration.dirt.evidence import Evidence
from reelwright.restoration.dirt.travellers import travellers

# Log odds against a mark where most neighbours have something odd close by too: a limb or a wing that flow lost.
RESTLESS_ODDS = 5.0
# Unrest is full where odd things cover this share of the cells within this radius.
RESTLESS_COVER, RESTLESS_RADIUS = 0.06, 6
# Log odds against a mark that runs on into something odd that is not repaired, and so is part of a larger thing.
ATTACHED_ODDS = 3.0
# In units: the contrast of what counts as odd.
ODD = 0.08
# Log odds against a mark that travels: more than the judge ever gives.
TRAVELLER_ODDS = 100.0


def caution(evidence: Evidence, dirty: Tensor) -> Tensor:
    """(1, h, w): log odds to take off in each cell, given the share of it that was judged `dirty`."""
    oddities = _oddities(evidence)
    odd = (oddities.abs() / ODD - 0.5).clamp_(0, 1)
    attached = (8 * box_blur(odd[:1] * (1 - dilate(dirty.sign(), 1)), 3)).clamp_(max=1)
    # The second calmest of the four: dirt in two of them is chance, in three it is hardly so.
    restless = (_middle_pair(box_blur(odd[1:], RESTLESS_RADIUS))[0] / RESTLESS_COVER).clamp_(max=1)
    doubts = RESTLESS_ODDS * restless + ATTACHED_ODDS * attached
    return doubts + TRAVELLER_ODDS * travellers(oddities, dirty)


def _oddities(evidence: Evidence) -> Tensor:
    """(5, h, w): what each of the aligned pictures has that most of them have not, the centre's first."""
    relative = -resize(evidence.differences, size_of(evidence.visible))
    low, high = _middle_pair(relative)
    median = low.clamp_(min=0) + high.clamp_(max=0)
    return torch.cat([-median[None], relative - median])


def _middle_pair(four: Tensor) -> tuple[Tensor, Tensor]:
    """The second and the third smallest of four images, pixel by pixel."""
    (a, b), (c, d) = ((torch.minimum(*pair), torch.maximum(*pair)) for pair in four.chunk(2))
    one, other = torch.maximum(a, c), torch.minimum(b, d)
    return torch.minimum(one, other), torch.maximum(one, other)
