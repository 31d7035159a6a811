"""Which name in DEST a source owns, and whether what lies there is finished, ours, or someone else's."""

import posixpath
from collections.abc import Container, Iterator
from contextlib import suppress
from typing import Literal

from reelwright.errors import FilmError, ReelwrightError
from reelwright.job.records.catalogue import Catalogue, Summary
from reelwright.job.records.sources import address, same_place
from reelwright.job.records.state import FilmState
from reelwright.media import FilmSource, probe
from reelwright.store.base import Entry
from reelwright.store.layout import FILMS, METRICS, WORK
from reelwright.store.manifest import Kind

MOVIE_SUFFIXES = {"ffv1": ".mkv", "prores-422-hq": ".mov", "prores-4444": ".mov", "h264": ".mp4"}
FRAME_SUFFIXES = {"dpx": ".dpx", "tiff": ".tif", "exr": ".exr"}
SOUND_SUFFIXES = (".wav", ".bwf")
COPY_SUFFIXES = {"access": ".access.mp4", "enhanced": ".enhanced.mkv"}
# So many sources of one name, from different folders, can share a DEST.
MOST_NAMESAKES = 10_000

Standing = Literal["free", "ours", "taken"]


def is_folder(film: str) -> bool:
    return posixpath.splitext(film)[1] not in MOVIE_SUFFIXES.values()


def output_name(master: str, kind: Kind) -> str:
    if kind == "master":
        return master
    return (master if is_folder(master) else posixpath.splitext(master)[0]) + COPY_SUFFIXES[kind]


def first_choice(source: FilmSource, format: str) -> str:
    return next(_candidates(source, MOVIE_SUFFIXES.get(format, "")))


def owned_name(source: FilmSource, format: str, catalogue: Catalogue, given: Container[str]) -> str | None:
    """The name that this source was given by an earlier run. It never changes."""
    for suffix in dict.fromkeys([MOVIE_SUFFIXES.get(format, ""), *([""] if _may_float(source, format) else [])]):
        for place, name in enumerate(_candidates(source, suffix)):
            found = standing(name, source, catalogue)
            if found == "ours" and name not in given:
                return name
            if found == "free" and place + 1 >= len(source.names):
                break
    return None


def free_name(source: FilmSource, format: str, catalogue: Catalogue, given: Container[str]) -> str:
    suffix = "" if _may_float(source, format) and _floats(source) else MOVIE_SUFFIXES.get(format, "")
    for name in _candidates(source, suffix):
        if name.startswith((f"{FILMS}/", f"{METRICS}/", f"{WORK}/")):
            raise source.fault(f"its master would lie among DEST's own records, at {name}; rename its folder")
        if name not in given and standing(name, source, catalogue) == "free":
            return name
    raise source.fault(f"{MOST_NAMESAKES:,} other sources in this DEST have its name; rename it")


def standing(name: str, source: FilmSource, catalogue: Catalogue, kind: Kind = "master") -> Standing:
    if summary := catalogue.summary(name):
        moved = (summary.source_name, summary.source_identity) == (source.name, source.identity)
        return (
            "ours" if summary.kind == kind and (moved or same_place(summary.source_url, address(source))) else "taken"
        )
    if state := catalogue.state(name):
        if same_place(state.source, address(source)):
            return "ours"
        # A source that only ever failed has no right to the name: its mended copy may have another suffix.
        if state.replacing or (state.status == "running" and not state.abandoned):
            return "taken"
    return "free"


def own_files(name: str, format: str, catalogue: Catalogue) -> list[Entry]:
    """The files that make up an output. A folder of frames may hold notes beside them."""
    files = catalogue.files(name, is_folder(name))
    if format not in FRAME_SUFFIXES:
        return files
    return [entry for entry in files if entry.key.lower().endswith((FRAME_SUFFIXES[format], *SOUND_SUFFIXES))]


def intact_output(name: str, catalogue: Catalogue, state: FilmState | None) -> Summary | None:
    """The summary of the output that lies whole at `name`, or None if it may be written.

    Raises `FilmError` for a file there that Reelwright did not make.
    """
    summary, where = catalogue.summary(name), catalogue.dest.locate(name)
    if state and state.interrupted(name, summary.published if summary else None):
        return None
    if summary is None:
        if any(not posixpath.basename(entry.key).startswith(".") for entry in catalogue.files(name, is_folder(name))):
            raise FilmError(f"{where} exists, and Reelwright did not make it; move it away, or choose another DEST")
        return None
    files = own_files(name, summary.format, catalogue)
    if files and sum(entry.size for entry in files) != summary.size:
        raise FilmError(f"{where} has changed since it was published; move it away to have it made again")
    return summary if files else None


def _candidates(source: FilmSource, suffix: str) -> Iterator[str]:
    numbered = (f"{source.names[-1]}.{number}" for number in range(2, MOST_NAMESAKES))
    for stems in (source.names, numbered):
        for stem in stems:
            # A folder called `b.mov` would pass for a file.
            yield stem + suffix if suffix or is_folder(stem) else f"{stem}.frames"


def _may_float(source: FilmSource, format: str) -> bool:
    """Whether the master may have to be EXR frames in place of FFV1."""
    return format == "ffv1" and source.files[0].key.lower().endswith((".exr", ".tif", ".tiff"))


def _floats(source: FilmSource) -> bool:
    if source.files[0].key.lower().endswith(".exr"):
        return True
    with suppress(ReelwrightError):  # it is met again, and recorded, when the film's turn comes
        return probe(source.part(range(1))).format.floating
    return False
