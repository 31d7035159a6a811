"""Second thoughts on the judge's verdicts, from what shows only once all of them are in."""

import torch
from torch import Tensor

from reelwright.motion.warp import box_blur, dilate, resize, size_of
from reelwright.restoration.dirt.evidence import Evidence
from reelwright.restoration.dirt.travellers import travellers

# Log odds against a large mark where most neighbours have something odd close by too: a limb that flow lost.
RESTLESS_ODDS = 2.0
# Unrest is full where odd things cover this share of the cells within this radius.
RESTLESS_COVER, RESTLESS_RADIUS = 0.04, 6
# A mark is small and large where marks cover these shares of the cells within this radius.
SMALL_COVER, LARGE_COVER, MARK_RADIUS = 0.04, 0.12, 5
# In units: the contrast of what counts as odd.
ODD = 0.08
# Log odds against a mark that travels: more than the judge ever gives.
TRAVELLER_ODDS = 100.0


def caution(evidence: Evidence, dirty: Tensor) -> Tensor:
    """(2, h, w), given the share of each cell that was judged `dirty`: log odds to take off, and unrest from 0 to 1."""
    oddities = _oddities(evidence)
    odd = (oddities[1:].abs() / ODD - 0.5).clamp_(0, 1)
    # The second calmest of the four: dirt in two of them is chance, in three it is hardly so.
    restless = (_middle_pair(box_blur(odd, RESTLESS_RADIUS))[0][None] / RESTLESS_COVER).clamp_(max=1)
    cover = dilate(box_blur(dirty, MARK_RADIUS), 2)
    large = ((cover - SMALL_COVER) / (LARGE_COVER - SMALL_COVER)).clamp_(0, 1)
    return torch.cat([RESTLESS_ODDS * restless * large + TRAVELLER_ODDS * travellers(oddities, dirty), restless])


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
