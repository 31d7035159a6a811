"""The stage that removes line scratches. Its work is on narrow strips, and is done on the CPU."""

from collections.abc import Iterator

import cv2
import numpy as np
import torch

from reelwright.restoration.scratches.lifting import lift
from reelwright.restoration.scratches.line import Line, fit_line
from reelwright.restoration.scratches.search import sightings
from reelwright.restoration.scratches.tracks import Followed, Lines, Step, Verdict, follow, judge
from reelwright.section import Section
from reelwright.stages.picture import Link, Picture
from reelwright.stages.stage import ShotFacts, Stage, windows

# Lines are looked for at about this width, so that a scratch in 4K is as thin as one in SD.
WORKING_WIDTH = 720


class ScratchSettings(Section):
    """Line scratches."""

    enabled: bool = False
    """Remove thin, near-vertical lines that last for several frames and do not move with the scene."""


class Scratches(Stage):
    """Needs the Motion stage before it."""

    reach = 8

    def run(self, pictures: Iterator[Picture], shot: ShotFacts, wanted: range) -> Iterator[Picture]:
        waiting: dict[int, Picture] = {}

        def followed() -> Iterator[Followed]:
            for picture, lines in _with_steps(pictures):
                if picture.index in wanted:
                    waiting[picture.index] = picture
                yield lines

        for index, window in windows(followed(), shot, wanted, self.reach):
            verdicts = [judge(window, line) for line in range(len(window[0].lines))]
            found = [
                line for line, verdict in zip(window[0].lines, verdicts, strict=True) if verdict is Verdict.SCRATCH
            ]
            yield _without(waiting.pop(index), found).with_notes(scratches_left=verdicts.count(Verdict.DOUBTFUL))


def _working_size(size: tuple[int, int]) -> tuple[int, int]:
    factor = max(round(size[1] / WORKING_WIDTH), 1)
    return max(size[0] // factor, 1), size[1] // factor


def _find_lines(picture: Picture) -> Lines:
    size = _working_size(picture.size)
    luma = cv2.resize(picture.luma().cpu().numpy(), size[::-1], interpolation=cv2.INTER_AREA)
    scene, covered, lines = luma.copy(), np.zeros_like(luma), []
    for sighting in sightings(luma):
        # Each is measured with the plainer ones gone, since scratches cross and run side by side.
        if line := fit_line(scene, sighting):
            covered.put(lift(scene, line, size, line.tone), 1)
            lines.append(line)
    return Lines(lines, luma, cv2.GaussianBlur(luma, (5, 5), 1.0), cv2.dilate(covered, np.ones((1, 3), np.uint8)))


def _with_steps(pictures: Iterator[Picture]) -> Iterator[tuple[Picture, Followed]]:
    held = next(pictures)
    held_lines = _find_lines(held)
    backward: list[Step] = []
    for picture in pictures:
        lines = _find_lines(picture)
        yield held, Followed(held_lines.lines, backward, follow(held_lines, lines, _flow(held.to_next)))
        backward = follow(lines, held_lines, _flow(picture.to_previous))
        held, held_lines = picture, lines
    yield held, Followed(held_lines.lines, backward, [])


def _flow(link: Link | None) -> np.ndarray:
    if link is None:
        raise ValueError("the scratch stage needs the Motion stage before it")
    return link.flow.cpu().numpy()


def _without(picture: Picture, scratches: list[Line]) -> Picture:
    if not scratches:
        return picture.with_notes(scratch_fraction=0.0)
    size, format = _working_size(picture.size), picture.format
    masks = []
    for plane in range(format.colour_planes):
        values = np.ascontiguousarray(picture.units(plane).cpu().numpy())
        changed = np.zeros(values.shape, bool)
        is_luma = plane == 0 and format.family != "rgb"
        for line in scratches:
            changed.put(lift(values, line, size, line.tone if is_luma else None), True)
        masks.append(torch.from_numpy(changed).to(picture.device))
        picture = picture.with_units(plane, torch.from_numpy(values).to(picture.device), masks[-1])
    return picture.with_repairs(masks[0]).with_notes(scratch_fraction=int(masks[0].count_nonzero()) / masks[0].numel())
