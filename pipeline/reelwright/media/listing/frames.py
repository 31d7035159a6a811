"""Groups the image files of one folder into sequences, by the numbers in their names."""

import posixpath
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from reelwright.media.suffixes import stem_of, suffix_of
from reelwright.store.base import Entry

# A number with fewer digits may be a version, an exposure or a bit depth.
WIDE = 3
_HEXADECIMAL = re.compile(r"(.*?)([0-9][0-9a-f]*)(\.\w+)", re.IGNORECASE | re.DOTALL)
_SAME_SUFFIX = {".tiff": ".tif", ".jpeg": ".jpg"}


@dataclass(frozen=True)
class Group:
    files: tuple[Entry, ...]
    numbers: tuple[int, ...]
    """Rising. Empty for a file that belongs with no other."""
    prefix: str = ""
    tail: str = ""
    """What the names have before and after the frame's number."""


@dataclass(frozen=True)
class _Name:
    entry: Entry
    parts: tuple[str, ...]
    """Of its stem: text, number, text and so on."""

    @property
    def spelling(self) -> tuple[str, ...]:
        return *self.parts[::2], suffix_of(self.entry.key)


Item = TypeVar("Item")


def group_frames(entries: Iterable[Entry]) -> list[Group]:
    entries = list(entries)
    if hexadecimal := _from_hexadecimal(entries):
        return [hexadecimal]
    names = [_Name(entry, tuple(re.split("([0-9]+)", stem_of(posixpath.basename(entry.key))))) for entry in entries]
    shapes = _grouped(names, lambda name: tuple(_SAME_SUFFIX.get(text, text.casefold()) for text in name.spelling))
    return [group for alike in shapes for group in _sequences(alike)]


def _sequences(names: list[_Name]) -> Iterator[Group]:
    """Of names that differ only in their numbers, in letter case, or as .tif does from .tiff."""
    columns = {place: [int(name.parts[place]) for name in names] for place in range(1, len(names[0].parts), 2)}
    if numbers := _from_timecodes(names, columns):
        yield _group(names, numbers, max(columns) - 6)
        return
    counter = _counter(names, columns)
    if counter is None:
        yield from (Group((name.entry,), ()) for name in names)
        return
    runs = _grouped(names, lambda name: tuple(name.parts[place] for place in columns if place != counter))
    # A counter beside the time of capture runs through all, and leaves a run of a few files for each second.
    stamped = len(runs) > 8 and len(names) <= 30 * len(runs)
    if _is_count(columns[counter]) and len(names) > 2 and (stamped or 2 * len(runs) > len(names)):
        runs = [names]
    for run in runs:
        copies = _grouped(run, lambda name: name.spelling)
        numbered = [[int(name.parts[counter]) for name in copy] for copy in copies]
        for copy in copies if all(set(numbers) == set(numbered[0]) for numbers in numbered) else [run]:
            if len(copy) > 1:
                yield _group(copy, [int(name.parts[counter]) for name in copy], counter)
            else:
                yield Group((copy[0].entry,), ())


def _counter(names: Sequence[_Name], columns: dict[int, list[int]]) -> int | None:
    """Which part of the names counts the frames."""

    def is_wide(place: int) -> bool:
        return any(len(name.parts[place]) >= WIDE for name in names)

    varying = [place for place, values in columns.items() if len(set(values)) > 1]
    if not varying:
        return max(columns) if columns and len({name.parts for name in names}) > 1 else None
    counts = [place for place in varying if _is_count(columns[place])]
    best = max(counts or varying, key=lambda place: (len(set(columns[place])), is_wide(place), place))
    best = varying[-1] if is_wide(varying[-1]) and not counts else best
    ends_name = best == max(columns) and not names[0].parts[-1]
    steps = np.diff(sorted(set(columns[best])))
    return best if ends_name or is_wide(best) or 2 * np.count_nonzero(steps == 1) > max(len(steps), 2) else None


def _is_count(values: Sequence[int]) -> bool:
    return len(set(values)) == len(values) == max(values) - min(values) + 1


def _from_hexadecimal(entries: Sequence[Entry]) -> Group | None:
    """Read as decimal, these would give a film without six frames of every sixteen, and no gap to show it."""
    matches = [_HEXADECIMAL.fullmatch(posixpath.basename(entry.key)) for entry in entries]
    if not all(matches) or len({(match[1], match[3]) for match in matches if match}) != 1:
        return None
    counted = sorted((int(match[2], 16), entry.key, entry, match) for match, entry in zip(matches, entries) if match)  # noqa: B905
    numbers, _, files, named = zip(*counted, strict=True)
    lettered = not all(match[2].isdecimal() for match in named)
    return Group(files, numbers, named[0][1]) if lettered and len(files) > 6 and _is_count(numbers) else None


def _from_timecodes(names: Sequence[_Name], columns: dict[int, list[int]]) -> list[int]:
    """Frame numbers, where the names end in hours, minutes, seconds and frames that cross a second."""
    places = sorted(columns)[-4:]
    if len(places) < 4 or any(len(name.parts[place]) != 2 for name in names for place in places):
        return []
    hours, minutes, seconds, frames = (np.array(columns[place]) for place in places)
    if len(set(seconds)) < 2 or any(len(set(columns[place])) > 1 for place in columns if place not in places):
        return []
    return list((((hours * 60 + minutes) * 60 + seconds) * (frames.max() + 1) + frames).tolist())


def _group(names: Sequence[_Name], numbers: Sequence[int], counter: int) -> Group:
    order = sorted(range(len(names)), key=numbers.__getitem__)
    parts = names[order[0]].parts
    files, rising = tuple(names[place].entry for place in order), tuple(numbers[place] for place in order)
    return Group(files, rising, "".join(parts[:counter]), "".join(parts[counter + 1 :]))


def _grouped(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())
