"""The stage that steadies the picture. It tracks and resamples on the CPU."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from pydantic import Field

from reelwright.restoration.weave.path import jitter
from reelwright.restoration.weave.resampling import View, move_matrix, resampled
from reelwright.restoration.weave.tracking import Guide, common_move, make_guide, track
from reelwright.section import Section
from reelwright.stages.picture import Picture
from reelwright.stages.stage import ShotFacts, Stage, windows

# Pictures on each side that may fill a bare edge.
FILL_REACH = 4
FEWEST_JOLTS = 3
# In guide pixels: the two measures of a jolt differ by more when the tracking changes over to another layer.
LAYER_CHANGE = 0.2
# In pixels: a correction that moves no pixel further is not worth resampling for.
LEAST_MOVE = 0.04
# As a share of the frame's height. A larger jump is the camera's, or a bad splice.
GREATEST_MOVE = 0.04
UNKNOWN = np.full(4, np.nan)


class WeaveSettings(Section):
    """Gate weave."""

    enabled: bool = False
    """Steady the master too. This resamples every frame, so it is off unless asked for."""
    window: int = Field(32, ge=3, le=60)
    """Pictures on each side that the camera's path is judged by. Fewer leave more of a slow sway."""


@dataclass(frozen=True)
class Measured:
    """Moves of the whole picture, in the pixels of its guide."""

    onward: np.ndarray
    """To the next picture."""
    jolt: np.ndarray
    """The move to the next picture less that from the one before."""
    to_frame: np.ndarray
    """Turns a move into pixels of the frame, radians and a share."""


class Weave(Stage):
    """Whole pictures only: woven fields must be deinterlaced first."""

    def __init__(self, settings: WeaveSettings) -> None:
        self.reach = settings.window

    def run(self, pictures: Iterator[Picture], shot: ShotFacts, wanted: range) -> Iterator[Picture]:
        held: dict[int, Picture] = {}
        fill_reach = min(FILL_REACH, self.reach)

        def holding() -> Iterator[Picture]:
            for picture in pictures:
                if picture.index in shot.around(wanted, fill_reach):
                    held[picture.index] = picture
                yield picture

        for index, window in windows(_measured(holding()), shot, wanted, self.reach):
            held.pop(index - fill_reach - 1, None)
            near = {offset: held[index + offset] for offset in range(-fill_reach, fill_reach + 1) if offset in window}
            yield _steadied(near, window)


def _measured(pictures: Iterator[Picture]) -> Iterator[Measured]:
    previous: Guide | None = None
    first = next(pictures)
    own, arriving = make_guide(first.luma().cpu().numpy()), UNKNOWN
    scale = first.size[1] // own.image.shape[1]
    to_frame = np.array([scale, scale, 1 / own.radius, 1 / own.radius])
    for picture in pictures:
        following = make_guide(picture.luma().cpu().numpy())
        forward = track(own, following)
        onward, jolt = common_move(own, forward), UNKNOWN
        if previous is not None:
            jolt = _jolt(onward - arriving, common_move(own, forward + track(own, previous)))
        yield Measured(onward, jolt, to_frame)
        previous, own, arriving = own, following, onward
    yield Measured(UNKNOWN, UNKNOWN, to_frame)


def _jolt(of_largest_layer: np.ndarray, of_all_points: np.ndarray) -> np.ndarray:
    """The first is exact, as its errors cancel along the path. The second holds when near and far things move apart."""
    return of_largest_layer if np.abs(of_largest_layer - of_all_points)[:3].max() < LAYER_CHANGE else of_all_points


def _steadied(near: Mapping[int, Picture], window: Mapping[int, Measured]) -> Picture:
    picture, to_frame = near[0], window[0].to_frame
    height, width = picture.size
    move = np.append(_own_jitter(window), 0) * to_frame
    farthest = np.hypot(*move[:2]) + abs(move[2]) * np.hypot(height, width) / 2
    if farthest < LEAST_MOVE:
        return picture.with_notes(weave_x=0.0, weave_y=0.0, weave_angle=0.0)
    move *= min(GREATEST_MOVE * height / farthest, 1)
    views: list[View] = [(picture, move_matrix(move, picture.size))]
    for offset in sorted(near, key=abs)[1:]:
        between = np.sign(offset) * sum(window[step].onward for step in range(min(offset, 0), max(offset, 0)))
        if np.isfinite(between).all():
            views.append((near[offset], move_matrix(between * to_frame, picture.size) @ views[0][1]))
    x, y, turn = (-move[:3]).tolist()
    return resampled(views).with_notes(weave_x=x, weave_y=y, weave_angle=float(np.degrees(turn)))


def _own_jitter(window: Mapping[int, Measured]) -> np.ndarray:
    """From the unbroken run of jolts around the centre. A picture that could not be tracked ends it."""

    def is_known(offset: int) -> bool:
        return offset - 1 in window and offset + 1 in window and bool(np.isfinite(window[offset].jolt).all())

    first = last = next((offset for offset in (0, 1, -1) if is_known(offset)), None)
    if first is None or last is None:
        return np.zeros(3)
    while is_known(first - 1):
        first -= 1
    while is_known(last + 1):
        last += 1
    jolts = np.stack([window[offset].jolt[:3] for offset in range(first, last + 1)])
    return jitter(jolts, 1 - first) if len(jolts) >= FEWEST_JOLTS else np.zeros(3)
