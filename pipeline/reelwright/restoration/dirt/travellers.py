"""Clues that a mark travels. A ball or a snowflake looks just like dirt in any one picture.

What gives it away is that the same mark is found in more pictures, at about equal steps. Dirt is seldom so lucky.
The largest marks are sought by their look, wherever it shows. All are sought among the neighbours' own marks.
"""

import torch
from torch import Tensor
from torch.nn import functional

from reelwright.motion.warp import as_grid, box_blur, pixel_grid, size_of
from reelwright.restoration.dirt.tiles import CELL

# Of each picture's marks, the strongest are sought by their look.
SOUGHT = 16
# In samples, which lie a cell apart, or more for a large mark: half a template's side, the longest step searched,
# and how far the next step may differ from it.
TEMPLATE_RADIUS, LONGEST_STEP, SWERVE = 3, 16, 2
# In judged pixels: the spread of the largest mark whose samples lie one cell apart.
CELL_SPREAD = 7.0
# How many of a neighbour's marks are followed from each mark.
FOLLOWED = 3
# A step may differ from the last by this many judged pixels, plus this share of its length.
SLACK, SLACK_SHARE = 1.5, 0.12
# No clue is worse than this.
NO_MATCH = 40.0


def seen_elsewhere(oddities: Tensor, centres: Tensor, spread: Tensor) -> Tensor:
    """(T, M, 6): how ill each mark's look matches near by, between and beyond; the step; and whether it was sought."""
    soft = box_blur(oddities, 1)
    images = torch.stack([soft, box_blur(soft, 2)], 2)
    count, here = centres.shape[1], ((centres[:, :SOUGHT] + 0.5) / CELL - 0.5)[:, None]
    pitch = (spread[:, None, :SOUGHT, None] / CELL_SPREAD).clamp(1, 8)
    template = _patches(images[:, :1], here, pitch, TEMPLATE_RADIUS)
    near, step = _best_match(template, images[:, 1:3], here.expand(-1, 2, -1, -1), pitch, LONGEST_STEP)
    # A mark that was found in the picture before is next sought in the one after, and in the one before that.
    third, _ = _best_match(template, images[:, 1:], torch.cat([here - step.flip(1), here + 2 * step], 1), pitch, SWERVE)
    between, beyond = torch.maximum(third, torch.cat([near.flip(1), near], 1)).unflatten(1, (2, 2)).amin(2).split(1, 1)
    near, order = near.sort(dim=1)
    distance = step.norm(dim=3).gather(1, order[:, :1]).add_(1).log_()
    clues = torch.cat(
        [torch.cat([near, between, beyond], 1).clamp_(0, 1).add_(0.03).log_(), distance, torch.ones_like(distance)], 1
    )
    return functional.pad(clues, (0, count - clues.shape[2])).mT


def _patches(images: Tensor, places: Tensor, pitch: Tensor, radius: int) -> Tensor:
    """(T, n, marks, side, side) from n images, around `places` (T, n, marks, 2), and zero outside the picture."""
    side = 2 * radius + 1
    within = (pixel_grid((side, side), places.device) - radius).flatten(1)[:, None]
    grid = as_grid(torch.addcmul(places.mT[..., None], pitch[:, :, None], within), size_of(images))
    found = functional.grid_sample(images.flatten(0, 1), grid.flatten(0, 1).movedim(1, 3), align_corners=False)
    sharp, blurred = found.unflatten(0, places.shape[:2]).unbind(2)
    return sharp.lerp(blurred, ((pitch - 1) / 3).clamp_(max=1)).unflatten(3, (side, side))


def _best_match(template: Tensor, images: Tensor, places: Tensor, pitch: Tensor, radius: int) -> tuple[Tensor, Tensor]:
    """The least squared difference (T, n, marks) over the template's energy, and the step to it in cells."""
    area = _patches(images, places, pitch, radius + TEMPLATE_RADIUS)
    kernels = (-2 * template).expand(*area.shape[:3], -1, -1).flatten(0, 2)[:, None]
    flat = area.flatten(0, 2)[None].contiguous(memory_format=torch.channels_last)
    costs = functional.conv2d(flat, kernels, groups=len(kernels))
    costs += functional.conv2d(flat * flat, torch.ones_like(kernels), groups=len(kernels))
    least, at = costs[0].unflatten(0, area.shape[:3]).flatten(3).min(3)
    step = pixel_grid((2 * radius + 1,) * 2, at.device).flatten(1).T[at].sub_(radius).mul_(pitch)
    return least.div_(template.square().sum((3, 4)).add_(1e-6)).add_(1), step


def tracks(own: Tensor, others: Tensor) -> Tensor:
    """(T, M, 9) for marks (T, M, n) among the neighbours' (T, 4, M, n). A row is the centre, then a scaled likeness.

    For each side, the better first: how like and how near the best match is, and how ill a third lies in line.
    """
    count = min(FOLLOWED, others.shape[2])
    unlike, here = _squared_distances(own[:, None, :, 2:], others[..., 2:]), own[:, None, :, None, :2]
    far = _squared_distances(own[:, None, :, :2], others[:, :2, :, :2]).div_(16).log1p_()
    costs, chosen = (unlike[:, :2] + far).topk(count, 3, largest=False)
    there = others[:, :2, :, :2].gather(2, chosen.flatten(2)[..., None].expand(-1, -1, -1, 2)).unflatten(2, (-1, count))
    step = there - here
    expected = torch.cat([here - step.flip(1), there + step], 1)
    slack = step.norm(dim=4).mul_(SLACK_SHARE).add_(SLACK).square_()
    likeness = unlike[:, :2].gather(3, chosen).add_(slack.log())
    slack, likeness = (torch.cat([each.flip(1), each], 1) for each in (slack, likeness))
    astray = _squared_distances(expected.flatten(2, 3), others[..., :2]).unflatten(2, (-1, count))
    third = torch.addcdiv(unlike[:, :, :, None], astray, slack[..., None]).amin(4).add_(likeness).amin(3)
    nearest, order = costs[..., 0].sort(dim=1)
    reach = far.gather(3, chosen[..., :1])[..., 0].gather(1, order).where(nearest < NO_MATCH, NO_MATCH)
    twin = (
        _squared_distances(own[..., :2], own[..., :2])
        .div_(16)
        .log1p_()
        .add_(_squared_distances(own[..., 2:], own[..., 2:]))
    )
    twin.diagonal(dim1=1, dim2=2).fill_(NO_MATCH)
    clues = [nearest, reach, third.unflatten(1, (2, 2)).sort(dim=2).values.flatten(1, 2), twin.amin(2)[:, None]]
    return torch.cat(clues, 1).clamp_(0, NO_MATCH).log1p_().mT


def _squared_distances(first: Tensor, second: Tensor) -> Tensor:
    squares = first.square().sum(-1)[..., None] + second.square().sum(-1)[..., None, :]
    return squares.sub_(first @ second.mT, alpha=2).clamp_(min=0)
