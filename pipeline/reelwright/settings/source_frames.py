"""A per-film file may name frames as the source does, by their own numbers or by timecode."""

import re
from collections.abc import Iterator
from typing import Any

from reelwright.errors import UsageError
from reelwright.media import timecode
from reelwright.numbering import Numbering
from reelwright.settings.toml_text import Table

FRAME_KEYS = {"shot": ("frame",), "protect": ("first_frame", "last_frame")}


def count_from_zero(table: Table, name: str, numbering: Numbering | None) -> None:
    """Rewrite the table's frames, and take out its key `numbering`.

    Until the source has been probed there is no numbering, and a timecode only keeps its order among the others.
    """
    stated = table.pop("numbering", None)
    if stated not in (None, "source", "zero"):
        raise UsageError(f'{name}: numbering is "source" or "zero", not {stated!r}')
    for holder, key in _frames(table):
        value = holder[key]
        if isinstance(value, str) and timecode.PATTERN.fullmatch(value):
            holder[key] = frame_named(value, numbering, name) if numbering else int(re.sub(r"\D", "", value))
        elif numbering and stated != "zero" and re.fullmatch(r"\d{1,18}", str(value)):
            holder[key] = frame_named(int(value), numbering, name, stated == "source", key == "last_frame")


def frame_named(value: int | str, numbering: Numbering, name: str, own: bool = False, open_end: bool = False) -> int:
    """A number is the source's `own` if that is stated, or if the film is too short for it to be anything else."""
    numbers = numbering.numbers
    if isinstance(value, str):
        frame = numbering.frame_at(value)
        spelled = timecode.later(numbering.start, frame, numbering.rate)
        if frame >= numbering.count or re.sub(r"\D", "", spelled) != re.sub(r"\D", "", value):
            last = timecode.later(numbering.start, numbering.count - 1, numbering.rate)
            raise UsageError(f"{name}: there is no timecode {value}; the film runs from {numbering.start} to {last}")
        return frame
    if not own and not value >= numbers.start >= numbering.count:
        return value
    if value < numbers.start or (value >= numbers.stop and not open_end):
        raise UsageError(f"{name}: there is no frame {value}; the source's frames are {numbers[0]} to {numbers[-1]}")
    return value - numbers.start


def _frames(table: Table) -> Iterator[tuple[Any, int | str]]:
    for key in ("cuts", "not_cuts"):
        yield from ((table[key], place) for place in range(len(table.get(key, ()))))
    for kind, keys in FRAME_KEYS.items():
        for row in table.get(kind, ()):
            yield from ((row, key) for key in keys if isinstance(row, dict) and key in row)
