"""Thin, tall, near-vertical lines in a picture, whatever they are."""

import torch
from torch import Tensor
from torch.nn import functional

from reelwright.motion.warp import resize, size_of
from reelwright.tensor_cache import tensor_cache

# In pixels at about SD size: a line is compared with the picture this far to each side of it.
FLANK = 3
ROWS_AVERAGED = 4
BANDS = 16
SMALLEST_PICTURE = (ROWS_AVERAGED * BANDS // 2, 8 * FLANK)
# Sideways run over the whole height, as a share of it.
STEEPEST_SLANT = 0.016
# A row votes for a line in full from this opacity on, so that a short bright pole cannot outvote a long faint scratch.
FULL_VOTE = 0.12
# Beyond that a little more, or every column and slant within a bold line would tie.
TIE_BREAK = 0.2
# In units. Nearer than this to white or black, opacity cannot be told from grain.
LEAST_CONTRAST = 0.12
LEAST_VOTE = 0.3
MOST_LINES = 12


def sightings(luma: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """In pictures (N, h, w), each (N, MOST_LINES) with the plainest first.

    Whether there is a line, whether it is light, its column at half height, and the columns from there to the bottom.
    """
    height, width = size_of(luma)
    most = max(round(STEEPEST_SLANT * height), 2)
    shifted = functional.pad(_band_votes(luma), (most, most)).unfold(2, width, 1)
    votes = shifted[:, torch.arange(BANDS, device=luma.device), _offsets(most, luma.device)].mean(2)
    best, slants = torch.stack([votes, -votes], 1).max(2)
    peaks = best * (best >= functional.max_pool1d(best, 5, 1, 2))
    strongest, places = (part[:, :MOST_LINES] for part in peaks.flatten(1).sort(descending=True, stable=True))
    slant = (slants.flatten(1).gather(1, places) - most) / 2
    return strongest > LEAST_VOTE, places < width, (places % width).float(), slant


@tensor_cache(8)
def _offsets(most: int, device: torch.device) -> Tensor:
    """(slants, BANDS)"""
    slants = torch.arange(-most, most + 1)[:, None] / 2
    return ((slants * torch.linspace(-1, 1, 2 * BANDS + 1)[1::2]).round().long() + most).to(device)


def _band_votes(luma: Tensor) -> Tensor:
    """(N, BANDS, w), positive for light lines. An edge gets none: it stands out from one flank only."""
    height, width = size_of(luma)
    rows = resize(luma, (max(height // ROWS_AVERAGED, BANDS), width))
    padded = functional.pad(rows, (FLANK, FLANK), mode="reflect")
    left, right = padded[..., : -2 * FLANK], padded[..., 2 * FLANK :]
    lighter, darker = left.maximum(right), left.minimum(right)
    light = (rows - lighter) / (1 - lighter).clamp_(min=LEAST_CONTRAST)
    dark = (darker - rows) / darker.clamp(min=LEAST_CONTRAST)
    # Plain second differences cancel in texture, and so must these.
    opacity = light.clamp_(0, 1) - dark.clamp_(0, 1)
    return resize(opacity.clamp(-FULL_VOTE, FULL_VOTE).div_(FULL_VOTE).add_(opacity, alpha=TIE_BREAK), (BANDS, width))
