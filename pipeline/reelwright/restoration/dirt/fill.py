"""What would replace the pixels that look dirty, in every plane, with grain to match."""

from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from reelwright.motion.warp import Size, as_grid, fill_in, pair, pixel_grid, ranked, read, reduced, size_of
from reelwright.restoration.dirt.evidence import Evidence
from reelwright.restoration.dirt.tiles import Tiles, where_set
from reelwright.stages.units import from_units
from reelwright.tensor_cache import tensor_cache

# In pixels, x and y. A fill borrows its grain from this far away, beyond most marks.
GRAIN_SHIFT = (37, 23)
# What a picture differs by from its neighbours holds their grain too, and the fill has kept some.
GRAIN_SHARE = 0.75
# In median differences, which are free of motion and dirt. A larger one, of over three deviations, is no grain.
GRAIN_LIMIT = 4.5
GRAIN_PROBES = (24, 32)
# A sample is replaced if the mask, at the size of its plane, covers this much of it.
COVERED = 0.2


def half_planes(evidence: Evidence) -> Tensor:
    """(T, planes, h, w) in units: the whole picture at half the judged size, without padding."""
    batch = evidence.batch
    rows, columns = (max(side // (2 * evidence.factor), 1) for side in batch.size)
    planes = [
        evidence.half[..., :rows, :columns]
        if plane == 0 and batch.format.family != "rgb"
        else reduced(batch, plane, (rows, columns))
        for plane in range(batch.format.colour_planes)
    ]
    return torch.cat(planes, 1)


def surroundings(image: Tensor, cover: Tensor) -> Tensor:
    """`image` with what lies under `cover`, of the same scale, spread inward from around it."""
    rows, columns = size_of(image)
    return fill_in(image, (1 - 8 * cover[..., :rows, :columns]).clamp_(min=0))


def fills(
    evidence: Evidence, tiles: Tiles, mask: Tensor, shares: Tensor, around: Tensor
) -> list[tuple[Tensor, Tensor]]:
    """For each plane, its mask and its new samples in the tiles.

    `mask` (T, K, side, side) is the luma's, `shares` (T, SOURCES, K, TILE, TILE) are the judge's, and `around` is the
    `surroundings` of the `half_planes`.
    """
    format, result = evidence.batch.format, []
    subsampled = format.family == "yuv" and format.chroma_step != (1, 1)
    for planes in (range(1), range(1, 3)) if subsampled else (range(format.colour_planes),):
        own = functional.avg_pool2d(mask.float(), format.chroma_step) > COVERED if planes.start else mask
        mix = shares
        if size_of(own) != size_of(shares):
            mix = functional.interpolate(shares.flatten(1, 2), size_of(own), mode="nearest-exact").unflatten(
                1, shares.shape[1:3]
            )
        work = partial(_filled, evidence, planes, around[:, planes.start : planes.stop])
        values = where_set(own, work, tiles.positions(size_of(own)), mix)
        result += [(own, from_units(values[:, place], format, plane)) for place, plane in enumerate(planes)]
    return result


def _filled(evidence: Evidence, planes: range, around: Tensor, positions: Tensor, shares: Tensor) -> Tensor:
    """(T, planes, n) in units."""
    size, count, device = size_of(evidence.batch.planes[planes[0]]), positions.shape[2], positions.device
    elsewhere = (positions + pair(*GRAIN_SHIFT, device)[..., 0]).remainder_(pair(size[1], size[0], device)[..., 0])
    probes = _probes(size, device).expand(len(positions), -1, -1)
    seen, grainy = evidence.seen_at(planes, positions), evidence.seen_at(planes, torch.cat([elsewhere, probes], 2), 2)
    filled = read(around, as_grid(positions[:, :, None], size))[:, :, 0].mul_(shares[:, -1:])
    for neighbour, share in zip(seen[:, 1:].unbind(1), shares.split(1, 1), strict=False):
        filled.addcmul_(neighbour, share)
    # Mixing neighbours averages their grain away. The picture's own, from near by, is of the right kind.
    grain, probed = (grainy[:, 0] - grainy[:, 1].lerp(grainy[:, 2], 0.5)).tensor_split([count], 2)
    return filled.addcmul_(grain, grain.abs() <= GRAIN_LIMIT * ranked(probed.abs(), 0.5)[..., None], value=GRAIN_SHARE)


@tensor_cache(8)
def _probes(size: Size, device: torch.device) -> Tensor:
    step = pair(size[1] / GRAIN_PROBES[1], size[0] / GRAIN_PROBES[0], device)
    return ((pixel_grid(GRAIN_PROBES, device) + 0.5) * step).floor().flatten(1)
