"""How the film moves in the scanner's gate, by its perforations and frame lines. A moving scene cannot fool those."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from reelwright.motion.warp import Size, reduced_luma, resize, size_of
from reelwright.restoration.weave.tracking import guide_size
from reelwright.stages.batch import Batch
from reelwright.stages.stage import Pass, Stage, Window

# Shares of the frame's side: the farthest move from picture to picture, which is under half the pitch of 35 mm, and how
# far weave takes the picture's edge.
FARTHEST, WEAVE = 0.06, 0.02
# The correlation of two pictures' margins below which they do not show the same thing.
LEAST_LIKENESS = 0.6
# The frame line has the scene on both sides, so the perforations lead.
FRAME_LINE_WEIGHT = 0.1

ACROSS, DOWN, FILM_MOVES = "margins_across", "margins_down", "film_moves"
"""Found. FILM_MOVES is (T, 2): x and y to the next picture, in pixels, or NaN."""


class Perforations(Stage):
    """Sees whole frames, and leaves the film's moves for a later Weave stage."""

    def __init__(self, edges: tuple[int, ...], frame: Size, cropped: bool = False) -> None:
        """The picture's top, left, bottom and right in the frame. `cropped` if the stages get only the picture."""
        self.edges, self.frame, self.takes_whole_frames = edges, frame, cropped

    def passes(self) -> Sequence[Pass]:
        return Pass(self._profiled), Pass(partial(_matched, frame=self.frame), reach=1, reads_samples=False)

    def _profiled(self, window: Window) -> Batch:
        batch, small = window.batch, guide_size(self.frame)
        top, left, bottom, right = (edge / self.frame[side % 2] for side, edge in enumerate(self.edges))
        if self.takes_whole_frames:
            whole = resize(batch.planes[-1], small)
            batch = replace(batch, planes=batch.planes[:-1], source=batch.source[:-1])
        else:
            whole = reduced_luma(batch, small)[:, 0]

        def profiles(luma: Tensor) -> tuple[Tensor, Tensor]:
            rows, columns = ((torch.arange(side, device=luma.device) + 0.5) / side for side in size_of(luma))
            beside = (columns < left - WEAVE) | (columns > right + WEAVE)
            lines = ((rows - top).abs() < 2 * WEAVE) | ((rows - bottom).abs() < 2 * WEAVE)
            holes, picture = (_slopes((luma * own).mean(2)) for own in (beside, ~beside))
            down = torch.stack([holes, FRAME_LINE_WEIGHT * picture * lines], 1)
            return (_slopes(luma.mean(1)) * beside)[:, None], down

        across, down = batch.in_groups(profiles, whole)
        return batch.with_found(**{ACROSS: across, DOWN: down})


def _slopes(profile: Tensor) -> Tensor:
    """Over a few pixels, so that the peak of their correlation is round."""
    sums = profile[:, 2:] + 2 * profile[:, 1:-1] + profile[:, :-2]
    return functional.pad(sums[:, 2:] - sums[:, :-2], (2, 2))


def _matched(window: Window, frame: Size) -> Batch:
    batch = window.batch
    shifts = [
        batch.in_groups(_shift, window.at(name, 0), window.at(name, 1)) * side
        for name, side in ((ACROSS, frame[1]), (DOWN, frame[0]))
    ]
    moves = torch.stack(shifts, 1).where(window.present(1)[:, 2:], torch.nan)
    return batch.without_found(ACROSS, DOWN).with_found(**{FILM_MOVES: moves})


def _shift(own: Tensor, following: Tensor) -> Tensor:
    """(N,) as a share of the length of the profiles (N, C, length)."""
    length = own.shape[2]
    reach = max(round(FARTHEST * length), 1)
    likeness = (functional.pad(following, (reach, reach)).unfold(2, length, 1) * own[:, :, None]).sum((1, 3))
    likeness = likeness / (own.flatten(1).norm(dim=1) * following.flatten(1).norm(dim=1))[:, None]
    best = likeness[:, 1:-1].argmax(1, keepdim=True)
    before, peak, after = likeness.gather(1, best + torch.arange(3, device=own.device)).unbind(1)
    shift = best[:, 0] + 1 - reach + (after - before) / (2 * (2 * peak - before - after))
    return (shift / length).where((peak > LEAST_LIKENESS) & (peak >= before.maximum(after)), torch.nan)
