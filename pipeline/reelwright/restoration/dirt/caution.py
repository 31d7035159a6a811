"""Second thoughts on the judge's verdicts, from what shows only once all of them are in."""

import numpy as np
import torch
from torch import Tensor

from reelwright.compiled import ONE, ZERO, clamp, f32, kernel, may_count, twin
from reelwright.motion.warp import box_blur, dilate, resize, size_of
from reelwright.restoration.dirt.alignment import middle_pair
from reelwright.restoration.dirt.evidence import Evidence
from reelwright.restoration.dirt.ground import against_ground
from reelwright.restoration.dirt.huge_marks import huge_marks
from reelwright.restoration.dirt.travellers import travellers
from reelwright.restoration.flicker.trust import trust_above

# Log odds against a large mark where most neighbours have something odd close by too: a limb that flow lost.
RESTLESS_ODDS = 2.0
# Unrest is full where odd things cover this share of the cells within this radius.
RESTLESS_COVER, RESTLESS_RADIUS = 0.04, 6
# A mark is small and large where marks cover these shares of the cells within this radius.
SMALL_COVER, LARGE_COVER, MARK_RADIUS = 0.04, 0.12, 5
# In units: the contrast of what counts as odd.
ODD = 0.08
# Log odds against a mark in a picture that is otherwise clean, and has odd things nearby that are no dirt: a racket by
# its arm. They count in full where those cover this share of the cells within this radius.
CLEAN_ODDS, COMPANY_COVER, COMPANY_RADIUS = 4.0, 0.01, 14
# A picture is dirty if it has a sure mark for this many cells. Sure is this far above the log odds that a repair needs.
DIRTY_SPACING, SURE = 1500, 3.5
# Log odds against a mark that travels: more than the judge ever gives.
TRAVELLER_ODDS = 100.0
# Log odds in favour of a huge, lone mark, in place of any doubt. They count in full from twice this contrast, in units.
LONE_ODDS, FAINT = 4.0, 0.02
# Log odds against a huge mark that a neighbour matches in size.
MATCHED_ODDS = 3.0


def caution(evidence: Evidence, dirty: Tensor, sure: Tensor) -> Tensor:
    """(2, h, w): log odds to take off, and unrest from 0 to 1.

    `dirty` is the share of each cell that was judged so, and `sure` the share that was by a wide margin.
    """
    contrasts = _oddities(evidence.coarse_differences).abs_()
    odd = (contrasts / ODD).sub_(0.5).clamp_(0, 1)
    oddities = _oddities(against_ground(evidence))
    sheltered = travellers(oddities, dirty)
    cover = dilate(box_blur(dirty, MARK_RADIUS), 2)
    doubts = _doubts(box_blur(odd[1:], RESTLESS_RADIUS), cover, sheltered, RESTLESS_ODDS)
    cleanliness = _cleanliness(sure)
    if may_count(cleanliness):
        unexplained = box_blur(odd[:1] * (1 - dilate(dirty, 1).sign_()), COMPANY_RADIUS)
        doubts[:1] += CLEAN_ODDS * cleanliness * (unexplained / COMPANY_COVER).clamp_(max=1)
    lone, matched, travelling = huge_marks(odd, oddities, dirty).split(1)
    if may_count(matched):
        doubts[:1] += resize(MATCHED_ODDS * matched, size_of(odd)) * trust_above(cover, LARGE_COVER)
    if may_count(travelling):
        doubts[:1] += resize(TRAVELLER_ODDS * travelling, size_of(odd))
    if may_count(lone):
        marked = dilate(trust_above(contrasts[:1], FAINT), 1)
        doubts[:1].lerp_(-LONE_ODDS * marked, resize(lone, size_of(odd)) * (1 - sheltered))
    return doubts


def _cleanliness(sure: Tensor) -> Tensor:
    """1 for a picture with at most one sure mark, and 0 for a dirty one. A tiny picture may be clean by chance."""
    marks = (sure / (box_blur(sure, MARK_RADIUS) + 1e-6)).sum() / (2 * MARK_RADIUS + 1) ** 2
    if_dirty = sure.numel() / DIRTY_SPACING
    return (if_dirty - (marks - 1).clamp_(min=0)).clamp_(min=0) / max(if_dirty, 2)


@kernel
def _oddities_loops(differences: np.ndarray) -> np.ndarray:
    oddities = np.empty((5, *differences.shape[1:]), f32)
    four, median = differences.reshape(4, -1), oddities[0].ravel()
    for at in range(len(median)):
        low, high = _middle_of(four[0, at], four[1, at], four[2, at], four[3, at])
        median[at] = max(low, ZERO) + min(high, ZERO)
    for slot in range(4):
        oddity = oddities[1 + slot].ravel()
        for at in range(len(median)):
            oddity[at] = median[at] - four[slot, at]
    return oddities


@twin(_oddities_loops)
def _oddities(differences: Tensor) -> Tensor:
    """(5, h, w): what each of the aligned pictures has that most of them have not, the centre's first."""
    low, high = middle_pair(differences)
    median = low.clamp_(min=0) + high.clamp_(max=0)
    return torch.cat([median[None], median - differences])


@kernel
def _doubts_loops(odd: np.ndarray, cover: np.ndarray, sheltered: np.ndarray, restless_odds: float) -> np.ndarray:
    result = np.empty((2, *cover.shape[1:]), f32)
    four, covered, travelling = odd.reshape(4, -1), cover.ravel(), sheltered.ravel()
    odds, restless = result[0].ravel(), result[1].ravel()
    for at in range(len(odds)):
        calm, _ = _middle_of(four[0, at], four[1, at], four[2, at], four[3, at])
        restless[at] = min(calm * f32(1 / RESTLESS_COVER), ONE)
    for at in range(len(odds)):
        large = clamp((covered[at] - f32(SMALL_COVER)) * f32(1 / (LARGE_COVER - SMALL_COVER)), ZERO, ONE)
        odds[at] = f32(restless_odds) * restless[at] * large + f32(TRAVELLER_ODDS) * travelling[at]
    return result


@twin(_doubts_loops)
def _doubts(odd: Tensor, cover: Tensor, sheltered: Tensor, restless_odds: float) -> Tensor:
    # The second calmest of the four: dirt in two of them is chance, in three it is hardly so.
    restless = (middle_pair(odd)[0][None] / RESTLESS_COVER).clamp_(max=1)
    large = ((cover - SMALL_COVER) / (LARGE_COVER - SMALL_COVER)).clamp_(0, 1)
    return torch.cat([restless_odds * restless * large + TRAVELLER_ODDS * sheltered, restless])


@kernel
def _middle_of(a: np.float32, b: np.float32, c: np.float32, d: np.float32) -> tuple[np.float32, np.float32]:
    one, other = max(min(a, b), min(c, d)), min(max(a, b), max(c, d))
    return min(one, other), max(one, other)
