"""One HTML file about a DEST, with nothing to load and no path of the machine that made it."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import cv2
import numpy as np

from reelwright.errors import ReelwrightError, UsageError
from reelwright.numbering import Numbering
from reelwright.store import open_store
from reelwright_flows.dashboard import queries
from reelwright_flows.dashboard.export import shots_csv
from reelwright_flows.dashboard.footage import display_aspect, open_footage
from reelwright_flows.dashboard.index import LogIndex, open_dest
from reelwright_flows.dashboard.queries import Row
from reelwright_flows.dashboard.rendering import base_style, render
from reelwright_flows.dashboard.timeline import Timeline, lay_out, numbering_of

# These keep the file small enough to mail. Every film is in its table.
PICTURED_FILMS = 12
LISTED_SHOTS = 100
STILL_WIDTH = 640  # pixels
# An absolute path or URL up to its last slash. It may hold spaces, so it runs to the clause's end or the next path.
_FOLDERS = re.compile(r"""(?<![^\s'"(\[=`])(?:\w+:/|~)?/(?:(?![:;] | (?:\w+:/)?/).)*/""")


@dataclass(frozen=True)
class Feature:
    film: Row
    timeline: Timeline | None
    numbering: Numbering
    stills: list[bytes]
    """Before and after, or nothing where the source is gone."""


def write_report(dest: str, output: Path) -> list[str]:
    """Write the report, or the shot table to a name that ends in `.csv`. Returns what could not be read."""
    suffix = output.suffix.lower()
    if suffix not in (".html", ".htm", ".csv"):
        raise UsageError(f"{output}: name the report FILE.html, or FILE.csv for the shot table.")
    index = LogIndex(open_dest(dest))
    index.refresh()
    if not queries.films(index, size=1).total:
        causes = " ".join(index.warnings[:1]) or "Name the DEST that was given to `reelwright restore -o`."
        raise UsageError(f"{index.store.url} holds no films to report on. {causes}")
    with open_store(output.parent).create(output.name) as file:
        for part in shots_csv(index) if suffix == ".csv" else [_html(index)]:
            file.write(part)
    return index.warnings


def _html(index: LogIndex) -> bytes:
    totals = queries.totals(index)
    films = queries.films(index, order="film", size=totals["films"]).rows
    return render(
        "report.html",
        name=index.store.url.rpartition("/")[2],
        made=datetime.now(UTC),
        style=base_style(),
        totals=totals,
        films=[film | {"error": _without_folders(film, index.store.url)} for film in films],
        features=list(_features(index, films)),
        waiting=queries.queue(index, size=LISTED_SHOTS),
        unreadable=len(index.warnings),
    )


def _without_folders(film: Row, dest: str) -> str:
    error = film["error"] or ""
    for folder in sorted({(film["source"] or "").rpartition("/")[0], dest} - {""}, key=len, reverse=True):
        error = error.replace(f"{folder}/", "")
    return _FOLDERS.sub("", error)


def _features(index: LogIndex, films: list[Row]) -> Iterator[Feature]:
    """The longest films."""
    done = [film for film in films if film["status"] == "done" and film["frame_count"]]
    for film in sorted(done, key=lambda film: -film["frame_count"])[:PICTURED_FILMS]:
        shots = queries.film_shots(index, film["film"])
        timeline, stills = None, []
        with suppress(ReelwrightError):
            timeline = lay_out(index.store, film["film"], shots, range(film["frame_count"]))
            footage = open_footage(index.store, film["film"])
            if not footage.notice:
                [sides] = footage.read(range(timeline.most_repaired, timeline.most_repaired + 1))
                stills = [_jpeg(image, display_aspect(footage.video)) for image in (sides.before, sides.after)]
        yield Feature(film, timeline, numbering_of(film), stills)


def _jpeg(image: np.ndarray, aspect: float) -> bytes:
    width = min(image.shape[1], STILL_WIDTH)
    small = cv2.resize(image, (width, max(round(width / aspect), 1)), interpolation=cv2.INTER_AREA)
    return cv2.imencode(".jpg", small[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, 85])[1].tobytes()
