"""Judges each line by how it moves against the scene around it.

All lengths are in pixels at about SD size, and speeds in those per picture.
"""

import torch
from torch import Tensor

from reelwright.restoration.masked import mean_by, ranked_among
from reelwright.restoration.scratches.line import picked
from reelwright.restoration.scratches.steps import Sequel

# In pictures. The second is for a line that is seen to come and to go, or to do one and reach the shot's end.
SHORTEST_LIFE, SHORTEST_WHOLE_LIFE = 4, 2
# The mean step, and the mean size of a step. A line that jumps about more is one bar of a railing after another.
FASTEST_DRIFT, WILDEST = 0.7, 1.0
# The unevenness of a line's steps against the scene that measuring explains.
LEAST_JITTER = 0.18
# That unevenness as a share of the line's own or the scene's: 1 or more if the two are unrelated.
SHAKES_ALONG, SHAKES_APART = 0.55, 0.65
# A scene that travels this far has moved, and a line that covers under this share of the way has not gone along.
TRAVEL, LEFT_BEHIND = 4.0, 0.3
# Shares of the picture's height. One sign is enough for a tall line, and a shorter one needs two.
TALL, SHORTEST = 0.7, 0.35
# The chance that a line with just enough signs is part of the scene, and what each further sign leaves of that.
RISK, RISK_LEFT = 0.1, 0.2


def judge(steps: Tensor, heights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each line (N, K) of the middle picture: whether it is a scratch, whether it may be one, and the risk.

    `steps` (N, pictures, 2, K, 4) lead backward and forward, and `heights` (N, pictures, K) are the `plain_share`s.
    """
    middle = steps.shape[1] // 2
    before, ended_before, cut_before = _walk(steps[:, : middle + 1, 0].flip(1), heights[:, : middle + 1].flip(1))
    after, ended_after, cut_after = _walk(steps[:, middle:, 1], heights[:, middle:])
    own, scene = torch.cat([-before[:2].flip(3), after[:2]], 3)
    heights = torch.cat([before[2], heights[:, middle, :, None], after[2]], 2)
    height, lived, measured = ranked_among(heights, heights.isfinite(), 0.5), own.isfinite(), scene.isfinite()
    seen_whole = (ended_before | cut_before) & (ended_after | cut_after) & (ended_before | ended_after)
    shortest = torch.where(seen_whole, SHORTEST_WHOLE_LIFE, SHORTEST_LIFE)
    lasts = (lived.sum(2) + 1 >= shortest) & (mean_by(own.nan_to_num(), lived).abs() <= FASTEST_DRIFT)
    lasts &= mean_by(own.nan_to_num().abs(), lived) <= WILDEST
    own_travel, scene_travel = (part.where(measured, 0).sum(2).abs() for part in (own, scene))
    scene_moves = scene_travel > TRAVEL
    own_jitter, scene_jitter, jitter = _jitter(torch.stack([own, scene, own - scene]))
    shake = own_jitter.maximum(scene_jitter)
    left_behind = scene_moves & (own_travel < LEFT_BEHIND * scene_travel)
    shakes_along = ~left_behind & (shake > LEAST_JITTER) & (jitter > 0) & (jitter < SHAKES_ALONG * shake)
    shakes_apart = jitter > (SHAKES_APART * shake).clamp_(min=LEAST_JITTER)
    signs = torch.stack([shakes_apart, left_behind, ended_before | ended_after]).sum(0)
    to_spare = signs - 1 - (height < TALL).long()
    suspect = lasts & (height >= SHORTEST) & ~shakes_along
    doubtful = suspect & (to_spare < 0) & ~scene_moves & ((height >= TALL) | (signs > 0))
    return suspect & (to_spare >= 0), doubtful, RISK * RISK_LEFT ** to_spare.clamp(min=0)


def _walk(steps: Tensor, heights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """From the first picture on: (3, N, K, steps), whether the line then vanished, and whether the shot ended.

    The three are the line's steps, the scene's, and the line's heights. They are NaN once it is lost.
    """
    line = torch.arange(steps.shape[2], device=steps.device).expand(len(steps), -1)
    alive, ended, cut, walked = line >= 0, line < 0, line < 0, []
    for onward, arrived in zip(steps[:, :-1].unbind(1), heights[:, 1:].unbind(1), strict=True):
        step = Sequel(*picked(onward, line).unbind(2))
        ended, cut = ended | (alive & (step.gone > 0)), cut | (alive & step.line.isnan())
        alive, line = alive & (step.line >= 0), step.line.nan_to_num().long().clamp_(min=0)
        walked.append(torch.stack([step.own, step.scene, picked(arrived, line)]).where(alive, torch.nan))
    return torch.stack(walked, 3), ended, cut


def _jitter(steps: Tensor) -> Tensor:
    """The mean change from step to step, without the two greatest, which one bad measurement makes."""
    changes = steps.diff().abs_()
    count, changes = changes.isfinite().sum(-1), changes.nan_to_num_()
    return (changes.sort().values[..., :-2].sum(-1) / (count - 2)).where(count >= SHORTEST_LIFE, 0)
