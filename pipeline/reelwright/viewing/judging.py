"""Judges a film's look by the stills of its survey."""

from collections.abc import Sequence
from dataclasses import astuple
from pathlib import Path
from typing import Literal

import numpy as np

from reelwright.media import FilmInfo, is_log, luma_weights
from reelwright.shots.overscan import is_overscan
from reelwright.shots.shot import Area, Shot
from reelwright.shots.survey import Survey
from reelwright.stages.units import WORKING_GAMMA
from reelwright.viewing.fading import with_dyes_restored
from reelwright.viewing.look import Look
from reelwright.viewing.negatives import base_of_negative, printed
from reelwright.viewing.stages import to_rgb

# Shares of the frame's side from the picture's edge: what is surely picture, and where the frame line is.
INSIDE, AROUND = 0.025, (0.005, 0.03)

LOOKS_FADED = "its colours look faded; access.restore_colour mends them in the access copy"


def film_look(
    source: FilmInfo,
    survey: Survey,
    shots: Sequence[Shot],
    negative: bool | Literal["auto"] = "auto",
    restore_colour: bool = False,
    lut: Path | None = None,
) -> Look:
    look = Look(is_log(source), source.format.linear, lut=str(lut or ""))
    if not len(survey.stills):
        return look
    stills = survey.stills["levels"].astype(np.float32) @ to_rgb(source.format, luma_weights(source.video))
    stills = stills.clip(0) ** (1 / WORKING_GAMMA) if source.format.linear else stills
    owners = np.searchsorted([shot.frames.stop for shot in shots], survey.stills["frame"], "right")
    depths = [_depths(shots[owner].area, survey.size, stills.shape[1:3]) for owner in owners]
    pictures = [still[depth > INSIDE] for still, depth in zip(stills, depths, strict=True)]
    if not (pictures := [picture for picture in pictures if len(picture)]):
        return look
    edges = [still[(depth < -AROUND[0]) & (depth > -AROUND[1])] for still, depth in zip(stills, depths, strict=True)]
    base = base_of_negative(np.concatenate(pictures), np.concatenate(edges))
    if negative is True or (negative == "auto" and base is not None and is_overscan(survey.rows["overscan"])):
        look = printed(look, np.concatenate(pictures), base)
    return with_dyes_restored(look, pictures) if restore_colour else look


def _depths(area: Area, size: tuple[int, int], grid: tuple[int, ...]) -> np.ndarray:
    """How far each point of a still lies inside the area, as a share of the frame's side."""
    rows, columns = (
        np.minimum(places - first / side, last / side - places)
        for count, side, first, last in zip(grid, size, astuple(area)[:2], astuple(area)[2:], strict=True)
        for places in [(np.arange(count) + 0.5) / count]
    )
    return np.minimum.outer(rows, columns)


def colour_notices(look: Look) -> list[str]:
    """What was done to the copy's colours, for its manifest."""

    def listed(values: tuple[float, ...]) -> str:
        return ", ".join(f"{value:.2f}" for value in values)

    notices = []
    if look.base:
        base, contrast = listed(look.base), listed(look.contrast)
        notices.append(f"it is a negative with a base of {base}, printed at a contrast of {contrast}")
    if look.restores_colour:
        left = tuple(1 / gain for gain in look.dye_gains)
        notices.append(f"its cyan, magenta and yellow dyes are restored from {listed(left)} of their density")
    return notices
