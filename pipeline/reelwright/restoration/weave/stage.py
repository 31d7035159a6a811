"""The stage that steadies the picture."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from pydantic import Field
from torch import Tensor
from torch.nn import functional

from reelwright.motion.links import BACKWARD, FORWARD
from reelwright.motion.warp import Size, reduced_luma, size_of
from reelwright.restoration.masked import ranked_among
from reelwright.restoration.weave.path import jitter
from reelwright.restoration.weave.perforations import FILM_MOVES
from reelwright.restoration.weave.resampling import GREATEST_MOVE, resampled, view_of
from reelwright.restoration.weave.tracking import PATCH, common_move, guide_size, make_guide, radius, track
from reelwright.section import Section
from reelwright.stages.batch import Batch
from reelwright.stages.stage import Pass, Stage, Window

# Pictures on each side that may fill a bare edge.
FILL_REACH = 4
# In guide pixels: the two measures of a jolt differ by more when the tracking changes over to another layer.
LAYER_CHANGE = 0.2
# In pixels: a correction that moves no pixel further is not worth resampling for.
LEAST_MOVE = 0.04
# In guide pixels: perforations that usually move less have been registered on.
LEAST_FILM_MOVE = 0.08

GUIDE, MOVES, JITTER = "weave_guide", "weave_moves", "weave_jitter"
"""Found. MOVES is (T, 2, 4): the move to the next picture, and the jolt, which is that less the move from the last."""


class WeaveSettings(Section):
    """Gate weave."""

    enabled: bool = False
    """Steady the master too. This resamples every frame, so it is off unless asked for."""
    window: int = Field(32, ge=3, le=60)
    """Pictures on each side that the camera's path is judged by. Fewer leave more of a slow sway."""


class Weave(Stage):
    """Whole pictures only: woven fields must be deinterlaced first."""

    def __init__(self, settings: WeaveSettings) -> None:
        self.settings = settings

    def passes(self) -> Sequence[Pass]:
        return (
            Pass(_guided),
            Pass(_tracked, reach=1, reads_samples=False),
            Pass(self._judged, reach=self.settings.window, reads_samples=False),
            Pass(_steadied, reach=FILL_REACH),
        )

    def _judged(self, window: Window) -> Batch:
        batch, reach = window.batch, self.settings.window
        height = guide_size(batch.size)[0]

        def own_jitter(moves: Tensor, of_film: Tensor | None = None) -> Tensor:
            of_scene = jitter(_jolts(moves, height))
            return of_scene if of_film is None else _registered(of_scene, of_film * (height / batch.size[0]))

        moves = [window.around(MOVES, reach)]
        if FILM_MOVES in batch.found:
            moves.append(window.around(FILM_MOVES, reach).where(window.present(reach)[..., None], torch.nan))
        found = batch.in_groups(own_jitter, *moves)
        return batch.with_found(**{JITTER: found})


def _registered(of_scene: Tensor, of_film: Tensor) -> Tensor:
    """The jitter, with the perforations' shift in place of the scene's, unless the scanner has steadied those."""
    lengths = of_film.norm(dim=2)
    weaves = ranked_among(lengths, lengths.isfinite(), 0.5) > LEAST_FILM_MOVE
    # They go nowhere, so their place is the mean one, over the pictures that they are followed through.
    earlier, later = of_film[:, :-1].chunk(2, 1)
    places = torch.cat([-earlier.flip(1).cumsum(1), torch.zeros_like(later[:, :1]), later.cumsum(1)], 1)
    shift = -places.nanmean(1)
    return torch.cat([shift.where(weaves[:, None], of_scene[:, :2]), of_scene[:, 2:]], 1)


def _jolts(moves: Tensor, height: int) -> Tensor:
    # The first is exact, as its errors cancel along the path. The second holds when near and far things move apart.
    of_largest_layer, of_all_points = moves[:, :, 0, :3].diff(dim=1)[:, :-1], moves[:, 1:-1, 1, :3]
    one_layer = (of_largest_layer - of_all_points).abs().amax(2, keepdim=True) < LAYER_CHANGE
    jolts = of_largest_layer.where(one_layer, of_all_points)
    # A bump jolts its picture by twice its size, and both neighbours too.
    bumps = (jolts.norm(dim=2) > 2 * GREATEST_MOVE * height).float()
    return jolts.where(functional.max_pool1d(bumps, 3, 1, 1)[..., None] == 0, torch.nan)


def _guided(window: Window) -> Batch:
    batch = window.batch
    return batch.with_found(**{GUIDE: batch.pointwise(make_guide, reduced_luma(batch, guide_size(batch.size)))})


def _tracked(window: Window) -> Batch:
    def measure(three: Tensor, present: Tensor) -> Tensor:
        if min(size_of(three)) < 2 * PATCH:
            return three.new_full((len(three), 2, 4), torch.nan)
        back, onward = track(three[:, 1:2], three[:, ::2]).where(present[:, ::2, None, None], torch.nan).unbind(1)
        return common_move(torch.stack([onward, onward + back], 1), size_of(three))

    moves = window.batch.in_groups(measure, window.around(GUIDE, 1)[:, :, 0], window.present(1))
    return window.batch.without_found(GUIDE).with_found(**{MOVES: moves})


def _steadied(window: Window) -> Batch:
    batch, onward = window.batch, window.around(MOVES, FILL_REACH)[:, :-1, 0]
    views, move = batch.in_groups(
        partial(_views, size=batch.size), batch.found[JITTER], onward, window.present(FILL_REACH)
    )
    x, y, turn, _ = (0 - move).unbind(1)
    # The flow no longer fits the pictures.
    steadied = resampled(window, views, (move != 0).any(1)).without_found(MOVES, FILM_MOVES, JITTER, FORWARD, BACKWARD)
    return steadied.with_notes(weave_x=x, weave_y=y, weave_angle=turn.rad2deg())


def _views(own_jitter: Tensor, onward: Tensor, present: Tensor, size: Size) -> tuple[Tensor, Tensor]:
    """The view of each picture within `FILL_REACH`, and the move that gives the picture's own."""
    guide = guide_size(size)

    def in_frame(moves: Tensor) -> Tensor:
        x, y, rest = moves.split([1, 1, 2], -1)
        return torch.cat([x * (size[1] / guide[1]), y * (size[0] / guide[0]), rest / radius(guide)], -1)

    move = in_frame(functional.pad(own_jitter, (0, 1)))
    farthest = move[:, :2].norm(dim=1, keepdim=True) + move[:, 2:3].abs() * math.hypot(*size) / 2
    move = move.where((farthest >= LEAST_MOVE) & (farthest <= GREATEST_MOVE * size[0]), 0)
    earlier, later = in_frame(onward).split(FILL_REACH, 1)
    between = torch.cat([-earlier.flip(1).cumsum(1).flip(1), torch.zeros_like(move[:, None]), later.cumsum(1)], 1)
    return view_of((between + move[:, None]).where(present[..., None], torch.nan)), move
