"""How a film is shown in its access copy, as decided from its survey."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from typing import Self

import numpy as np

from reelwright.media import FilmInfo, Video, assumed_matrix, luma_weights
from reelwright.restoration.weave.perforations import Perforations
from reelwright.shots.overscan import is_overscan
from reelwright.shots.shot import Area, Shot
from reelwright.shots.survey import Survey
from reelwright.stages.stage import Stage
from reelwright.viewing.look import Look
from reelwright.viewing.stages import LumaWeights, Reframe

# As a share of the frame's side: edges that are nearer are one edge, which weaves or is soft.
SAME_EDGE = 0.02


@dataclass(frozen=True)
class View:
    frame: Area
    """The whole of the master's frame."""
    crop: Area
    """What the copy shows of it."""
    picture: Area
    """Where one shot's picture lies. The rest of the crop is black."""
    overscan: bool
    look: Look
    luma_weights: LumaWeights

    def for_shot(self, area: Area) -> Self:
        edges = zip(astuple(area), astuple(self.crop), astuple(self.frame)[2:] * 2, strict=True)
        return replace(self, picture=Area(*(crop if _is_same(own, crop, side) else own for own, crop, side in edges)))

    def video(self, master: Video) -> Video:
        """The frames that the copy's writer is given."""
        if self.crop == self.frame:
            return master
        top, left, bottom, right = astuple(self.crop)
        # An untagged matrix is guessed by the height.
        colour = replace(master.colour, matrix=assumed_matrix(master)) if master.format.family == "yuv" else None
        return replace(master, width=right - left, height=bottom - top, crop=(), colour=colour or master.colour)

    def opening_stages(self, steadied: bool) -> list[Stage]:
        """They leave only the shot's picture."""
        if self.picture == self.frame:
            return []
        perforations = Perforations(astuple(self.picture), (self.frame.bottom, self.frame.right))
        return [*([perforations] if steadied and self.overscan else []), Reframe(self.picture)]

    def closing_stages(self) -> list[Stage]:
        top, left, _, _ = astuple(self.picture)
        around = Area(self.crop.top - top, self.crop.left - left, self.crop.bottom - top, self.crop.right - left)
        return [] if self.picture == self.crop else [Reframe(around)]


def film_view(master: FilmInfo, survey: Survey, shots: Sequence[Shot], look: Look) -> View:
    frame = Area(0, 0, master.height, master.width)
    crop = _common_area(shots, frame, master.video)
    look = replace(look, linear=master.format.linear)
    return View(frame, crop, crop, is_overscan(survey.rows["overscan"]), look, luma_weights(master.video))


def _common_area(shots: Sequence[Shot], frame: Area, video: Video) -> Area:
    """It holds every shot's picture, as far as the file's clean aperture does."""
    edges = []
    for side, (own, hidden) in enumerate(
        zip(np.array([astuple(shot.area) for shot in shots]).T, video.crop or [0] * 4, strict=True)
    ):
        length, outward = astuple(frame)[2 + side % 2], -1 if side < 2 else 1
        near = _is_same(own, outward * (outward * own).max(), length)
        usual = np.sort(np.repeat(own[near], np.array([len(shot.frames) for shot in shots])[near]))
        edge, step = int(usual[len(usual) // 2]), 2 * video.format.chroma_step[side % 2]
        if edge not in (0, length):
            hidden = -(-hidden // step) * step
            edge = max(edge, hidden) if side < 2 else min(edge, length - hidden)
        edges.append(edge)
    return Area(*edges)


def _is_same(edge: np.ndarray | int, other: int, side: int) -> np.ndarray:
    return np.abs(edge - other) <= SAME_EDGE * side
