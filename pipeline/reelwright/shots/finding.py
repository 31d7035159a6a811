"""From a film's survey to its shots."""

from collections.abc import Collection
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise
from typing import Literal

import numpy as np

from reelwright.errors import FilmError
from reelwright.pixels import PixelFormat
from reelwright.shots.borders import area_inside, black_borders, find_matte
from reelwright.shots.cuts import LEAST_UNLIKENESS, find_cuts
from reelwright.shots.fields import is_interlaced, pulldown_pictures, without_orphans
from reelwright.shots.overscan import is_overscan, overscan_margins
from reelwright.shots.repeats import find_repeats, number_pictures
from reelwright.shots.shot import ORPHAN, Lane, ScanSettings, Shot, Track
from reelwright.shots.survey import Survey
from reelwright.stages.stage import ShotFacts

FieldOrder = Literal["progressive", "top_first", "bottom_first"]

# Rows. A frame lower than this has no fields worth restoring apart.
LOWEST_INTERLACED = 16
# Pixels a side. Less is a slip, such as shares of the frame.
SMALLEST_AREA = 16
# A share of the frame's longer side.
SAME_EDGE = 0.006


def find_shots(
    survey: Survey,
    format: PixelFormat,
    rate: Fraction = Fraction(24),
    field_order: FieldOrder = "progressive",
    settings: ScanSettings | None = None,
    cuts: Collection[int] = (),
    not_cuts: Collection[int] = (),
) -> list[Shot]:
    """Every frame is in exactly one shot. `cuts` are added to those found, and `not_cuts` taken away."""
    settings, rows = settings or ScanSettings(), survey.rows
    found = (
        find_cuts(rows["middle_unlike" if is_overscan(rows["overscan"]) else "unlike"]) if settings.find_cuts else []
    )
    starts = sorted({0, len(rows)} | {cut for cut in {*found, *cuts} - {*not_cuts} if 0 < cut < len(rows)})
    spans = [range(start, stop) for start, stop in pairwise(starts)]
    own_rows = [rows[span.start : span.stop] for span in spans]
    interlaced = _interlaced_shots(survey, own_rows, field_order, settings)
    step = (format.chroma_step[0] * (2 if any(interlaced) else 1), format.chroma_step[1])
    areas = [area_inside(borders, survey.size, step) for borders in _borders(survey, spans, settings)]
    return [
        Shot(
            index,
            span,
            area,
            _field_tracks(own, rate, settings) if by_field else _frame_tracks(own, rate, settings),
            find_matte(own["lit"], area, survey.size)
            if settings.find_borders and settings.picture_area != "whole"
            else b"",
        )
        for index, (span, own, area, by_field) in enumerate(zip(spans, own_rows, areas, interlaced, strict=True))
    ]


def derived_shot(shot: Shot, rate: Fraction, field_order: FieldOrder) -> Shot:
    """The same shot for the stages of a viewing copy, which see whole frames with their fields woven."""
    if shot.structure == "frames":
        return replace(shot, matte=b"", derived=True)
    order: FieldOrder = "top_first" if field_order == "progressive" else field_order
    track = Track(ShotFacts(len(shot.frames), rate, order), (Lane(None, tuple(range(len(shot.frames)))),))
    return replace(shot, tracks=(track,), matte=b"", derived=True)


def _borders(survey: Survey, spans: list[range], settings: ScanSettings) -> list[list[int]]:
    """Pixels outside each shot's picture, at the top, left, bottom and right."""
    rows, (height, width) = survey.rows, survey.size
    if not isinstance(settings.picture_area, str):
        left, top, across, down = settings.picture_area
        if left + across > width or top + down > height or min(across, down) < SMALLEST_AREA:
            raise FilmError(
                f"scan.picture_area {list(settings.picture_area)} must lie within the frame of {width}×{height}, "
                f"and have at least {SMALLEST_AREA} pixels a side; give [left, top, width, height]"
            )
        return [[top, left, height - top - down, width - left - across]] * len(spans)
    if settings.picture_area == "whole" or not settings.find_borders:
        return [[0] * 4] * len(spans)
    black = black_borders(rows["margins"], rows["straight"], spans, survey.size)
    overscans = overscan_margins(rows["overscan"], rows["overscan_margins"], spans, survey.size)
    # Where both find one edge, the black border has it to the pixel.
    return [
        [
            edge if abs(edge - rough) <= SAME_EDGE * max(survey.size) else rough
            for edge, rough in zip(own, overscan or own, strict=True)
        ]
        for own, overscan in zip(black, overscans, strict=True)
    ]


def _interlaced_shots(
    survey: Survey, shots: list[np.ndarray], field_order: FieldOrder, settings: ScanSettings
) -> list[bool]:
    """Flags are often wrong, and a tape may mix film and video. A still shot is taken to be like the rest."""
    if survey.size[0] < LOWEST_INTERLACED:
        return [False] * len(shots)
    if settings.fields != "auto":
        return [settings.fields == "interlaced"] * len(shots)
    usual = field_order != "progressive" or is_interlaced(survey.rows["comb"], if_unclear=False)
    return [is_interlaced(rows["comb"][1:], if_unclear=usual) for rows in shots]


def _frame_tracks(rows: np.ndarray, rate: Fraction, settings: ScanSettings) -> tuple[Track, ...]:
    repeats = _repeats(rows["change"].mean(axis=1), rows["peak"].max(axis=1), settings)
    return (_track(rate, {None: number_pictures(repeats)}),)


def _field_tracks(rows: np.ndarray, rate: Fraction, settings: ScanSettings) -> tuple[Track, ...]:
    repeats = np.stack([_repeats(rows["change"][:, field], rows["peak"][:, field], settings) for field in (0, 1)], 1)
    if (film_frames := pulldown_pictures(repeats, rows["peak"])) is not None:
        return (_track(rate, dict(enumerate(without_orphans(film_frames).T))),)
    top, bottom = number_pictures(repeats[:, 0]), number_pictures(repeats[:, 1])
    # Cuts are found in the top field. Where one falls within a frame, that frame's bottom field is of the other shot.
    alien = rows["fields_unlike"] > LEAST_UNLIKENESS
    if len(rows) > 2 and alien[-1]:
        bottom[-1] = ORPHAN
    if len(rows) > 2 and alien[0]:
        bottom = np.maximum(bottom - bottom[1], ORPHAN)
    return _track(rate, {0: top}), _track(rate, {1: bottom})


def _repeats(change: np.ndarray, peak: np.ndarray, settings: ScanSettings) -> np.ndarray:
    return find_repeats(change, peak) if settings.find_repeats else np.zeros(len(change), bool)


def _track(rate: Fraction, lanes: dict) -> Track:
    pictures = next(iter(lanes.values()))
    count = int(pictures.max()) + 1
    facts = ShotFacts(count, rate * Fraction(count, int(np.count_nonzero(pictures != ORPHAN))))
    return Track(facts, tuple(Lane(parity, tuple(numbers.tolist())) for parity, numbers in lanes.items()))
