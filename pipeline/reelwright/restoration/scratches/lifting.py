"""Recovers the picture from under lines. Only what they hide too well is filled in from beside it."""

import torch
from torch import Tensor

from reelwright.restoration.scratches.fitting import THICKEST
from reelwright.restoration.scratches.line import SPREAD, TONE, along, companions, cut_strips, picked, profile

# Opacity below which a pixel is left alone.
LEAST_OPACITY = 0.008
# The error of a fitted opacity, as a share of it, and the usual error of a pixel guessed from its two neighbours.
OPACITY_ERROR, GUESS_ERROR = 0.05, 0.03
FILL_ROUNDS = 3


def lifted(plane: Tensor, lines: Tensor, working_width: int, is_luma: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Strips (N, K, H, n) along the lines in a plane (N, H, W) in units: columns, values, and which of them are new.

    Outside luma, each line's tone is measured.
    """
    _, height, width = plane.shape
    scale, order = width / working_width, torch.arange(lines.shape[1], device=plane.device)
    centres, peaks = along(lines, height)
    centres = ((centres + 0.5) * scale - 0.5)[..., None]
    # A coarser sample sees the line wider and fainter, and a finer one narrower.
    fitted = lines[..., SPREAD, None, None] * scale
    spreads = (fitted**2 + (1 - scale**2) / 12).clamp_(min=0.1).sqrt_()
    peaks = peaks[..., None] * (fitted / spreads).clamp_(max=1)
    reach = int(3.1 * THICKEST * scale) + 2
    columns = centres.round().long() + torch.arange(-reach, reach + 1, device=plane.device)
    seen, own = cut_strips(plane, columns), peaks * profile((columns - centres) / spreads)
    tones = lines[..., TONE, None, None] if is_luma else _measured_tones(seen, own)
    opacity, added = own, own * tones
    for nearest, there in zip(*(part.unbind(2) for part in companions(lines, order[:, None] != order)), strict=True):
        peak, centre, spread, tone = (picked(part, nearest) for part in (peaks, centres, spreads, tones))
        other = peak * there[..., None, None] * profile((columns - centre) / spread)
        opacity, added = opacity + other * (1 - opacity), added + other * tone * (1 - opacity)
    changed = (own > LEAST_OPACITY) & (columns >= 0) & (columns < width)
    return columns.clamp(0, width - 1), _recovered(seen, opacity, added), changed


def _measured_tones(seen: Tensor, opacity: Tensor) -> Tensor:
    under = seen[..., :1].lerp(seen[..., -1:], torch.linspace(0, 1, seen.shape[3], device=seen.device))
    slopes, marks = opacity.diff(), (seen - (1 - opacity) * under).diff()
    return (slopes * marks).sum((2, 3), keepdim=True) / (slopes.square().sum((2, 3), keepdim=True) + 1e-9)


def _recovered(seen: Tensor, opacity: Tensor, added: Tensor) -> Tensor:
    """The inverse of the model, drawn toward its neighbours as far as the inverse is uncertain."""
    inverse = (seen - added) / (1 - opacity)
    error = (OPACITY_ERROR * (added - opacity * (seen[..., :1] + seen[..., -1:]) / 2) / (1 - opacity)).square_()
    doubt, picture = (error / (error + GUESS_ERROR**2))[..., 1:-1], inverse.clone()
    for _ in range(FILL_ROUNDS):
        picture[..., 1:-1] = inverse[..., 1:-1].lerp((picture[..., :-2] + picture[..., 2:]) / 2, doubt)
    return picture
