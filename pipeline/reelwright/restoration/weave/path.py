"""What part of the picture's path is jitter.

The path is the camera's, which is smooth, plus jitter, which stays near zero. Only its second differences, the jolts,
are looked at, so a steady pan is kept whatever its speed. Several guesses at how lively the camera is each give a
Wiener filter, and the filters are averaged by how well they explain the jolts.
"""

import math

import torch
from torch import Tensor

from reelwright.tensor_cache import tensor_cache

# The camera's acceleration, and the change in that from picture to picture, against jitter of size 1.
ACCELERATIONS = (0.001, 0.01, 0.03, 0.1, 0.3, 0.8)
JERKS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3)
# Correlation of the jitter from one picture to the next: a worn claw, and a slow sway from side to side.
JITTER_COLOURS = (0.0, 0.5, 0.8)
# Most cameras are still or pan evenly.
STEADY_ODDS = 10.0
# In guide pixels: jolts smaller than this are all alike.
QUIET = 1e-3
FEWEST_JOLTS = 3


def jitter(jolts: Tensor) -> Tensor:
    """(N, axes): the jitter of the middle one of n pictures, from their jolts (N, n, axes).

    Only the unbroken run around the middle counts. A picture that could not be tracked has NaN, and ends it.
    """
    length, known = jolts.shape[1], jolts.isfinite().all(2)
    middle, times = length // 2, torch.arange(length, device=jolts.device)
    anchor = torch.where(known[:, middle], middle, torch.where(known[:, middle + 1], middle + 1, middle - 1))[:, None]
    first = torch.where(~known & (times <= anchor), times + 1, 0).amax(1, keepdim=True)
    count = (torch.where(~known & (times >= anchor), times, length).amin(1, keepdim=True) - first).clamp_(min=1)
    run = jolts.nan_to_num().double().take_along_dim((first + times).clamp_(max=length - 1)[..., None], 1)
    whitening, crosses, scores = _guesses(length, jolts.device)
    whitened = torch.einsum("gij,nja->ngia", whitening, run) * (times < count)[:, None, :, None]
    halves = count[..., None] / 2
    evidence = scores[count[:, 0] - 1, :, None] - halves * (whitened.square().sum(2) / (2 * halves) + QUIET**2).log()
    guessed = (crosses[(middle + 1 - first[:, 0]).clamp_(min=0), :, :, None] * whitened).sum(2)
    return (evidence.softmax(1) * guessed).sum(1).float() * (count >= FEWEST_JOLTS)


@tensor_cache(4)
def _guesses(length: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """For each guess: what whitens the jolts, their covariance then with each picture's jitter, and its prior score.

    The whitening is triangular, so its first rows serve a shorter run. The scores are by the run's length.
    """
    times, same = torch.arange(length + 2, dtype=torch.float64), torch.eye(length, dtype=torch.float64)
    difference, lags = torch.eye(length + 2, dtype=torch.float64).diff(2, 0), (times[:, None] - times).abs()
    wandering = times[:length, None].minimum(times[:length]) + length
    cameras = [size**2 * same for size in ACCELERATIONS] + [size**2 * wandering for size in JERKS]
    crosses = torch.stack([colour**lags @ difference.T for colour in JITTER_COLOURS for _ in cameras])
    factors = torch.linalg.cholesky(difference @ crosses + torch.stack(cameras * len(JITTER_COLOURS)))
    scores = -factors.diagonal(dim1=1, dim2=2).log().cumsum(1)
    scores[:: len(cameras)] += math.log(STEADY_ODDS)
    whitening = torch.linalg.solve_triangular(factors, same, upper=False)
    return whitening.to(device), (crosses @ whitening.mT).movedim(1, 0).to(device), scores.T.to(device)
