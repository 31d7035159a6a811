"""Replacing the pixels that were judged dirty, in every plane, with grain to match."""

import torch
from torch import Tensor
from torch.nn import functional

from reelwright.motion.warp import Size, fill_in, pixel_grid, resize, sample, size_of
from reelwright.picture import Picture, from_units, select_samples, to_units
from reelwright.restoration.dirt.evidence import Evidence, candidates, rescale

# Lists of pixels are folded into rows of this many, because sampling works on pictures.
ROW = 256
# In pixels, x and y. A fill borrows its grain from this far away, beyond most marks.
GRAIN_SHIFT = (37, 23)
# What a picture differs by from its neighbours holds their grain too, and the fill has kept some.
GRAIN_SHARE = 0.75
# In deviations. A larger difference is dirt or motion, not grain.
GRAIN_LIMIT = 3.0
GRAIN_PROBES = (24, 32)


def surroundings(image: Tensor, mask: Tensor) -> Tensor:
    """`image` (1, h, w) with what lies under `mask` spread inward from around it."""
    covered = resize(mask, size_of(image))
    return fill_in(image, (1 - 8 * covered).clamp_(min=0))


def repair(evidence: Evidence, mask: Tensor, shares: Tensor) -> Picture:
    """The picture with `mask` (1, H, W) filled by `shares` (SOURCES, H, W), both at the judged size."""
    picture = evidence.centre.picture
    masks = {size: resize(mask, size)[0] > 0.2 for size in {size_of(plane) for plane in picture.planes}}
    for plane in range(picture.format.colour_planes):
        samples = picture.planes[plane]
        size = size_of(samples)
        pixels = candidates(masks[size])
        folded = functional.pad(pixels, (0, -len(pixels) % ROW)).view(-1, ROW)
        if len(pixels):
            positions = torch.stack([folded % size[1], folded // size[1]]).float()
            values = _Filler(evidence, plane).fill(positions, mask, shares).flatten()[: len(pixels)]
            filled = _with_pixels(samples, pixels, from_units(values, picture.format, plane), masks[size])
            picture = picture.with_samples(plane, filled)
    repaired = masks[picture.size]
    for size in masks.keys() - {picture.size}:  # a chroma sample also colours the pixels beside the mark
        rows, columns = picture.format.chroma_step
        spread = masks[size].repeat_interleave(rows, 0).repeat_interleave(columns, 1)
        repaired = repaired | spread[: picture.size[0], : picture.size[1]]
    return picture.with_repairs(repaired)


def _with_pixels(samples: Tensor, pixels: Tensor, values: Tensor, mask: Tensor) -> Tensor:
    if len(pixels) == samples.numel():
        return select_samples(mask, values.view_as(samples), samples)
    result = samples.clone(memory_format=torch.contiguous_format)
    result.numpy().ravel()[pixels.numpy()] = values.numpy()
    return result


class _Filler:
    """Reads one plane of a picture and of its neighbours at lists of pixels."""

    def __init__(self, evidence: Evidence, plane: int) -> None:
        self.evidence, self.plane = evidence, plane
        self.picture = evidence.centre.picture
        self.size: Size = size_of(self.picture.planes[plane])

    def fill(self, positions: Tensor, mask: Tensor, shares: Tensor) -> Tensor:
        mix = sample(shares, rescale(positions, self.size, self.evidence.centre.size)) + 1e-6
        mix /= mix.sum(0)
        height, width = self.evidence.centre.size
        half = max(1, height // 2), max(1, width // 2)
        around = surroundings(resize(self.picture.units(self.plane)[None], half), mask)
        sources = torch.cat([self._neighbours(positions), sample(around, rescale(positions, self.size, half))])
        return (mix * sources).sum(0) + self._grain(positions)

    def _grain(self, positions: Tensor) -> Tensor:
        """Mixing neighbours averages their grain away. The picture's own, from near by, is of the right kind."""
        probes = rescale(pixel_grid(GRAIN_PROBES, positions.device), GRAIN_PROBES, self.size).round()
        x, y = positions
        shifted = torch.stack([(x + GRAIN_SHIFT[0]) % self.size[1], (y + GRAIN_SHIFT[1]) % self.size[0]])
        probes = probes.view(2, -1, ROW)
        both = torch.cat([probes, shifted], 1)
        residual = self._read(self.picture, both) - self._neighbours(both)[:2].mean(0)
        probed, grain = residual.split([probes.shape[1], shifted.shape[1]])
        # The lower half of the differences is free of motion and dirt: its upper edge lies at 0.67 deviations.
        deviation = probed.abs().flatten().sort().values[probed.numel() // 2] / 0.67
        return grain * (grain.abs() <= GRAIN_LIMIT * deviation) * GRAIN_SHARE

    def _neighbours(self, positions: Tensor) -> Tensor:
        judged = self.evidence.centre.size
        places = rescale(positions, self.size, judged)
        flows, leftover = self.evidence.motion_at(places)
        landings = (rescale(places + flow, judged, self.size) for flow in flows)
        found = torch.stack(
            [self._read(view.picture, at) for view, at in zip(self.evidence.neighbours, landings, strict=True)]
        )
        return found if self.picture.format.is_chroma(self.plane) else found.add_(leftover)

    def _read(self, picture: Picture, positions: Tensor) -> Tensor:
        return to_units(sample(picture.planes[self.plane][None], positions)[0], picture.format, self.plane)
