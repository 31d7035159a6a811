"""The faint rim of a blotch, which would stay as an outline: its halo, its shadow, or the ringing of a codec."""

from torch import Tensor

from reelwright.motion.warp import box_blur, dilate
from reelwright.restoration.dirt.alignment import spike, usual_difference
from reelwright.restoration.dirt.evidence import Evidence
from reelwright.restoration.dirt.tiles import MARGIN, TILE, Tiles

# In units. A rim lies outside both neighbours by this much, plus this many of the picture's median differences.
FAINTEST, OVER_GRAIN = 0.008, 2.5
# In units. What differs from a neighbour by more than this, and was not judged dirt, is something that moves.
BOLDEST = 0.1
# Sharpening overshoots in proportion, so a bold blotch's rim may reach this share of the blotch's own contrast.
OVERSHOOT = 1 / 3


def with_rims(evidence: Evidence, tiles: Tiles, mask: Tensor, aligned: Tensor) -> Tensor:
    """`mask` (T, K, TILE, TILE), and the pixels within `MARGIN` of it that neither neighbour shows."""
    mask = mask & tiles.valid[..., None, None]
    # All tiles as one tall image. What seeps from one into the next stays in the margins.
    around, shape = tiles.cut(tiles.paste(mask), (TILE, TILE), MARGIN).float().flatten(2, 3), aligned[:, 0].shape
    differences = (aligned[:, :1] - aligned[:, 1:3]).flatten(2, 3)
    odd, contrast = box_blur(spike(differences).abs_(), 1), differences.abs_().amax(1, keepdim=True)
    beside = dilate(around.mul_(contrast), MARGIN)
    rim = (beside > 0) & (odd > FAINTEST + OVER_GRAIN * usual_difference(evidence.differences))
    rim &= contrast < beside.mul_(OVERSHOOT).clamp_(min=BOLDEST)
    return mask | rim.view(shape)[..., MARGIN:-MARGIN, MARGIN:-MARGIN]
