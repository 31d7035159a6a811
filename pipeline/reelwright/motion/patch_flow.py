"""The default flow back end: the inverse search of Kroeger et al., with all patches of all pairs side by side.

From coarse to fine, each patch tries its neighbours' vectors, and on small levels every short shift too. It improves
the best by Gauss-Newton steps. A pixel takes the mean of the patches over it, weighted by how well each explains it.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional

from reelwright.kernels import host_form, patches
from reelwright.kernels.patches import SIDE
from reelwright.motion.warp import Size, as_grid, median_flow, pair, pixel_grid, read, sample, size_of, warp
from reelwright.tensor_cache import tensor_cache

# In pixels of a level: the step between two patches, the coarsest level's least side, and the reach beyond the frame.
STRIDE, SMALLEST_SIDE, BORDER = 5, 12, SIDE
# In patches: how far away the neighbours are whose vectors a patch tries, in each round.
ROUNDS = (2, 1)
STEPS = 2
# In pixels of a level: the side below which each patch also tries every whole shift, and how far.
SEARCHED_SIDE, SEARCH = 48, 2
# Such a shift must bring the misfit below this share, or grain would choose in plain areas.
CLEARLY_BETTER = 0.7
# In a plain area, such as a sky, grain would choose the vector. So a patch that strays by this many pixels from the
# median vector takes that one, unless its misfit then grows by this much.
ASTRAY, PLAIN = 0.5, 0.1
# Steps are cut short where a patch's squared gradients sum to less than this, plus its misfit.
STIFFNESS = 0.1
# In the guide's units: a pixel that differs by less than the first counts in full, and one that differs by more than
# the second counts as differing by just that. Otherwise a patch on a blotch would run off to anything as dark.
MATCHED, OUTLIER = 0.1, 0.4


class PatchFlow:
    def __call__(self, first: Tensor, second: Tensor) -> Tensor:
        levels = [torch.cat([first, second], 1)]
        while min(size_of(levels[-1])) >= 2 * SMALLEST_SIDE:
            levels.append(_halved(levels[-1]))
        vectors = first.new_zeros(len(first), 2, 1, 1)
        for both in reversed(levels):
            level = _Level.of(both)
            vectors = level.searched(
                2 * sample(vectors, _parents(level.grid, first.device).expand(len(first), -1, -1, -1))
            )
        return _densified(first, second, vectors)


def _halved(images: Tensor) -> Tensor:
    """By the taps 1, 3, 3, 1: a guide is mostly fine detail, which a plain mean would fold into the coarse."""
    images = functional.pad(images, (1, 1, 1, 1), mode="replicate")
    for _ in range(2):
        a, b, c, d = images.unfold(2, 4, 2).unbind(-1)
        images = (a + d).add_(b + c, alpha=3).mT
    return images / 64


@tensor_cache(32)
def _parents(grid: Size, device: torch.device) -> Tensor:
    """(2, *grid): for each patch, the nearest one of the coarser level."""
    middle = (SIDE - 1) / 2
    return ((pixel_grid(grid, device) * STRIDE + middle - 0.5) / 2 - middle).div(STRIDE).round()


@dataclass(frozen=True)
class _Level:
    grid: Size
    own: Tensor
    """(N, 3, h, w): the first image, and its gradients across and down."""
    structure: Tensor
    """(N, 3, *grid): the sums of the gradients' products xx, xy and yy."""
    bordered: Tensor
    """(N, h, w): the second image."""
    searches: bool

    @classmethod
    def of(cls, both: Tensor) -> Self:
        height, width = size_of(both)
        rows, columns = (-(-max(side - SIDE, 0) // STRIDE) + 1 for side in (height, width))
        below, beside = (rows - 1) * STRIDE + SIDE - height, (columns - 1) * STRIDE + SIDE - width
        padded = functional.pad(both, (BORDER, beside + BORDER + 1, BORDER, below + BORDER + 1), mode="replicate")
        own = padded[:, 0, BORDER - 1 : -BORDER, BORDER - 1 : -BORDER]
        across, down = own[:, :, 2:] - own[:, :, :-2], own[:, 2:] - own[:, :-2]  # Sobel's
        across = (across[:, 2:] + across[:, :-2]).add_(across[:, 1:-1], alpha=2).div_(8)
        down = (down[:, :, 2:] + down[:, :, :-2]).add_(down[:, :, 1:-1], alpha=2).div_(8)
        own = torch.stack([own[:, 1:-1, 1:-1], across, down], 1)
        sums = [(a * b).unfold(1, SIDE, STRIDE).sum(3) for a, b in ((across, across), (across, down), (down, down))]
        structure = torch.stack(sums, 1).mT.contiguous().unfold(2, SIDE, STRIDE).sum(4).mT.contiguous()
        return cls((rows, columns), own, structure, padded[:, 1].contiguous(), min(height, width) < SEARCHED_SIDE)

    def searched(self, vectors: Tensor) -> Tensor:
        """Better `vectors` (N, 2, *grid)."""
        # On a coarse level a large thing that passes drags the still ground along, so each patch tries rest again.
        state, rest = self._tried(torch.stack([vectors, torch.zeros_like(vectors)], 1)).split(1, 1)
        state = _best(state[:, 0], rest, CLEARLY_BETTER)
        for turn, distance in enumerate(ROUNDS):
            state = _best(state, self._tried(_neighbours(state[:, :2], distance)))
            if self.searches and turn == 0:
                state = _best(state, self._tried(state[:, None, :2] + _shifts(state.device)), CLEARLY_BETTER)
            inverse = self._inverse(STIFFNESS + state[:, 2:3])
            for _ in range(STEPS):
                moved = state[:, :2].addcmul(inverse[:, :2], state[:, 3:4], value=-1)
                state = _best(state, self._tried(moved.addcmul_(inverse[:, 1:], state[:, 4:], value=-1)[:, None]))
        vectors = state[:, :2]
        ground = self._tried(median_flow(vectors, 1).expand_as(vectors)[:, None])[:, 0]
        astray = (vectors - ground[:, :2]).abs_().sum(1, keepdim=True) > ASTRAY
        return torch.where(astray & (ground[:, 2:3] < state[:, 2:3] + PLAIN), ground[:, :2], vectors)

    def _tried(self, vectors: Tensor) -> Tensor:
        """(N, K, 5, *grid): each of K vectors for each patch, its misfit, and the pull on it across and down."""
        height, width = size_of(self.bordered)
        corners = (vectors + _corners(self.grid, vectors.device)).clamp_(min=0)
        corners = corners.minimum(pair(width - SIDE - 1, height - SIDE - 1, vectors.device))
        return torch.cat([vectors, misfits(self.own, STRIDE, self.bordered, corners, OUTLIER)], 2)

    def _inverse(self, damping: Tensor) -> Tensor:
        xx, xy, yy = self.structure.split(1, 1)
        xx, yy = xx + damping, yy + damping
        return torch.cat([yy, -xy, xx], 1).div_((xx * yy).addcmul_(xy, xy, value=-1))


@host_form(patches.misfits)
def misfits(own: Tensor, stride: int, bordered: Tensor, corners: Tensor, outlier: float) -> Tensor:
    """(N, K, 3, *grid): the sums of the difference's square, and of its products with the two gradients.

    The patches lie `stride` apart in `own`. `corners` (N, K, 2, *grid) are where each is laid on the second image.
    """
    size, patches = size_of(bordered), own.unfold(2, SIDE, stride).unfold(3, SIDE, stride).movedim(1, 3)
    patches, grid, corners = patches.reshape(len(own), -1, 3, SIDE * SIDE), size_of(corners), corners.flatten(3)
    found = read(
        bordered[:, None], as_grid(corners.movedim(2, 1), size).flatten(2)[..., None] + _within(size, corners.device)
    )
    difference = found.view(len(found), corners.shape[1], -1, SIDE * SIDE).sub_(patches[:, None, :, 0])
    difference.clamp_(-outlier, outlier)
    pulls = (difference.transpose(1, 2) @ patches[:, :, 1:].mT).movedim(1, 3)
    return torch.cat([torch.linalg.vector_norm(difference, dim=3).square_()[:, :, None], pulls], 2).unflatten(3, grid)


@tensor_cache(32)
def _within(size: Size, device: torch.device) -> Tensor:
    return (pixel_grid((SIDE, SIDE), device) * pair(2 / size[1], 2 / size[0], device)).view(2, 1, -1)


@tensor_cache(32)
def _corners(grid: Size, device: torch.device) -> Tensor:
    return pixel_grid(grid, device) * STRIDE + BORDER


@tensor_cache(4)
def _shifts(device: torch.device) -> Tensor:
    return (pixel_grid((2 * SEARCH + 1,) * 2, device) - SEARCH).flatten(1).T[:, :, None, None].contiguous()


def _neighbours(vectors: Tensor, far: int) -> Tensor:
    (rows, columns), padded = size_of(vectors), functional.pad(vectors, (far,) * 4, mode="replicate")
    corners = (0, far), (2 * far, far), (far, 0), (far, 2 * far)
    return torch.stack([padded[:, :, y : y + rows, x : x + columns] for y, x in corners], 1)


def _best(state: Tensor, tried: Tensor, share: float = 1.0) -> Tensor:
    """`state`, but for the patches whose misfit one of the `tried` vectors brings below this share."""
    if tried.shape[1] > 1:
        tried = tried.gather(1, tried[:, :, 2:3].min(1, keepdim=True).indices.expand(-1, -1, 5, -1, -1))
    return torch.where(tried[:, 0, 2:3] < (state[:, 2:3] if share == 1 else share * state[:, 2:3]), tried[:, 0], state)


def _densified(own: Tensor, other: Tensor, vectors: Tensor) -> Tensor:
    """Two patches each way lie over a pixel, or one."""
    size, total, weights = size_of(own), own.new_zeros(()), own.new_zeros(())
    for columns in _over(size[1], vectors.shape[3], own.device):
        along = vectors.index_select(3, columns)
        for rows in _over(size[0], vectors.shape[2], own.device):
            flow = along.index_select(2, rows)
            weight = warp(other, flow).sub_(own).abs_().clamp_(min=MATCHED).reciprocal_()
            total, weights = flow.mul_(weight).add_(total), weight.add_(weights)
    return total / weights


@tensor_cache(16)
def _over(length: int, count: int, device: torch.device) -> Tensor:
    """(2, length): the first and the last patch over each pixel."""
    pixels = torch.arange(length, device=device)
    return torch.stack([(pixels - SIDE + STRIDE) // STRIDE, pixels // STRIDE]).clamp_(0, count - 1)
