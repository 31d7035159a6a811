"""Marks so large that the judge sees only part of one at a time, and cannot tell mould from a mottled thing.

The whole window can. Anything so large that crosses the scene is in the neighbours too, somewhere, and then each has
as large a thing that the others have not.
"""

import torch
from torch import Tensor

from reelwright.compiled import may_count
from reelwright.motion.warp import box_blur, dilate, resize, size_of
from reelwright.restoration.dirt.travellers import travellers
from reelwright.restoration.flicker.trust import trust_above

# Marks are measured on blocks of this many cells a side, by the share that they cover of a square of this radius.
BLOCK, RADIUS = 4, 3
# Each limit below starts to count at its value, and does so in full from twice that.
# A mark is lone if it covers this, plus this many times the most that any mark of a neighbour does.
LEAST_COVER, OUTSIZE = 0.05, 3
# A mark is matched if it and a neighbour's largest both cover this.
MATCHED_COVER = 0.15
# Of the picture. What changes more than this is a flash or a cut-in, and no lone mark.
LARGEST = 0.15


def huge_marks(odd: Tensor, oddities: Tensor, dirty: Tensor) -> Tensor:
    """(3, ...) on the blocks: 1 around marks that are lone, that a neighbour matches in size, and that travel.

    `odd` (5, h, w) is 1 for what a picture has and the others have not. The rest are as for `travellers`.
    """
    rows, columns = size_of(odd)
    size = rows // BLOCK, columns // BLOCK
    blocks = resize(torch.cat([dirty, odd]), size)
    cover = box_blur(blocks, RADIUS)
    if not may_count(cover[:2] > LEAST_COVER):
        return cover.new_zeros(3, *size)
    (judged, own), (largest, second) = dilate(cover[:2], RADIUS - 1), cover[2:].amax((1, 2)).topk(2).values
    lone = trust_above(own, LEAST_COVER + OUTSIZE * largest) * (1 - trust_above(cover[1].mean(), LARGEST))
    travelling = judged.minimum(second) > LEAST_COVER
    if may_count(travelling):
        travelling = travelling * travellers(resize(oddities, size), blocks[:1] * travelling)[0]
    return torch.stack([lone, trust_above(own.minimum(largest), MATCHED_COVER), travelling.float()])
