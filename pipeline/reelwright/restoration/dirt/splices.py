"""A splice is a line across the whole picture, with cement and wrinkles beside it. Half removed, it looks worse."""

from torch import Tensor
from torch.nn import functional

from reelwright.motion.warp import resize, size_of
from reelwright.restoration.dirt.marks import Marks
from reelwright.restoration.dirt.tiles import TILE

# A line is a band, two tiles high, in which this share of the columns looks dirty, and twice as many as in most bands.
ACROSS = 0.5
# The splice reaches this share of the picture's height from it, and takes in marks of this spread in judged pixels.
REACH, SPREAD = 0.3, 3.5


def in_a_splice(marks: Marks, half_cover: Tensor, width: float) -> Tensor:
    """(T, M) bool. `half_cover` (T, 1, h, w) is the marks' at half the judged size."""
    rows, columns = size_of(half_cover)
    used = resize(half_cover, (rows // 2, columns // 2))[:, 0].unflatten(1, (-1, 2)).amax(2) > 0
    shares = (used[:, 1:] | used[:, :-1]).sum(2) * (4 / width)
    lines = (shares > ACROSS) & (shares > 2 * shares.sort().values[:, shares.shape[1] * 3 // 4, None])
    reach = int(REACH * shares.shape[1])
    near = functional.max_pool1d(lines.float(), 2 * reach + 1, 1, reach)
    bands = (marks.centres[..., 1] / TILE - 0.5).long().clamp_(0, shares.shape[1] - 1)
    return (near.gather(1, bands) > 0) & (marks.spread > SPREAD)
