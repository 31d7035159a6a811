"""What the pages ask of the logs. Whatever a person typed reaches SQL only as a parameter."""

import re
from dataclasses import dataclass, replace
from typing import Any, Literal

from reelwright.errors import ReelwrightError
from reelwright_flows.dashboard.index import LogIndex
from reelwright_flows.dashboard.rendering import STATUSES

Row = dict[str, Any]
FilmOrder = Literal["film", "status", "duration", "shots", "flicker", "dirt", "speed", "waiting", "updated"]
FilmFilter = Literal["all", "done", "failed", "running", "stopped", "missing", "gone", "waiting"]
Standing = Literal["waiting", "accepted", "rejected", "undone", "passed"]

_FILM_ORDERS = {
    "film": "lower(film)",
    "status": "list_position(['failed', 'missing', 'running', 'stopped', 'done', 'gone'], status)",
    "duration": "duration_seconds",
    "shots": "shot_count",
    "flicker": "flicker_after",
    "dirt": "dirt_before",
    "speed": "speed",
    "waiting": "waiting",
    "updated": "updated",
}
# Where no dirt was looked for, none was repaired either: that is no finding of 0%.
_DIRT_BEFORE = "coalesce(repaired_fraction + doubtful_fraction, nullif(repaired_fraction, 0))"
_FILMS = f"""
SELECT archive.*, coalesce(waiting, 0) AS waiting, frame_count / nullif(elapsed_seconds, 0) AS speed,
       {_DIRT_BEFORE} AS dirt_before, doubtful_fraction AS dirt_after
FROM archive LEFT JOIN (
    SELECT film, count(*) AS waiting FROM judged WHERE needs_review AND verdict IS NULL GROUP BY film
) USING (film)"""
_NAMES = "film || ' ' || parse_filename(coalesce(source, ''), 'forward_slash')"
_MATCHES = """len(list_filter($words::VARCHAR[],
    lambda word: NOT contains(lower(strip_accents({})), lower(strip_accents(word))))) = 0"""
# Shots that are undone or not flagged have no cause to be narrowed by.
_NARROWED = f"""($cause IN ('', review_cause) OR standing IN ('undone', 'passed')) AND ($within = '' OR film = $within)
    AND (len($words::VARCHAR[]) = 0 OR film IN (SELECT film FROM films WHERE {_MATCHES.format(_NAMES)}))"""
_WORST_FIRST = "review_score DESC, film, shot"
_PLACE = "(-review_score, film, shot) {} (-$score::FLOAT, $film, $shot::INTEGER)"
# Spelt so that the database can drop most shots before it looks up their verdicts.
_STANDINGS = {
    "waiting": "needs_review AND verdict IS NULL",
    "accepted": "verdict = 'accepted' AND NOT undone",
    "rejected": "verdict = 'rejected' AND NOT undone",
    "undone": "undone",
    "passed": "NOT needs_review AND NOT undone AND verdict IS NULL",
}


class NotFoundError(ReelwrightError):
    """The logs hold no such film or shot."""


@dataclass(frozen=True)
class Page:
    rows: list[Row]
    total: int
    offset: int
    size: int

    @property
    def number(self) -> int:
        return self.offset // self.size + 1

    @property
    def more(self) -> bool:
        return self.offset + self.size < self.total


@dataclass(frozen=True)
class Narrowing:
    """What the queue's list, its counts and its undo are all limited to."""

    cause: str = ""
    search: str = ""
    within: str = ""
    """One film's exact name."""

    @property
    def parameters(self) -> Row:
        return {"cause": self.cause, "words": _words(self.search), "within": self.within}


EVERYTHING = Narrowing()


def _words(search: str) -> list[str]:
    """File names join their words in many ways."""
    return re.findall(r"[^\s_-]+", search)


def totals(index: LogIndex) -> Row:
    means = {
        "flicker_before": "flicker_before",
        "flicker_after": "flicker_after",
        "dirt_before": _DIRT_BEFORE,
        "dirt_after": "doubtful_fraction",
    }
    [row] = index.rows(f"""
        SELECT count(*) AS films, sum(duration_seconds) FILTER (status != 'missing') AS duration_seconds,
               sum(frame_count) FILTER (status != 'missing')::BIGINT AS frames,
               {", ".join(f"count(*) FILTER (status = '{status}') AS {status}" for status in STATUSES)},
               {", ".join(f"weighted_avg({value}, frame_count) AS {name}" for name, value in means.items())}
        FROM archive""")
    return row | {"speed": _speed(index), "shots": standings(index)}


def _speed(index: LogIndex) -> float | None:
    """Frames for each second in which any film was being restored: films overlap, and nights have days between."""
    return index.rows("""
        WITH spans AS (
            SELECT frame_count, epoch(finished_at) - elapsed_seconds AS began, epoch(finished_at) AS ended
            FROM films WHERE status = 'done' AND elapsed_seconds > 0
        ), covered AS (
            SELECT *, max(ended) OVER (ORDER BY began ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS busy_until
            FROM spans
        )
        SELECT sum(frame_count) / nullif(sum(greatest(ended - greatest(began, busy_until), 0)), 0) AS speed FROM covered
    """)[0]["speed"]


def standings(index: LogIndex, narrowing: Narrowing = EVERYTHING) -> dict[str, int]:
    sql = f"SELECT standing, count(*) AS shots FROM judged WHERE {_NARROWED} GROUP BY standing"
    return dict.fromkeys(_STANDINGS, 0) | {
        row["standing"]: row["shots"] for row in index.rows(sql, **narrowing.parameters)
    }


def films(
    index: LogIndex,
    search: str = "",
    show: FilmFilter = "all",
    order: FilmOrder = "status",
    descending: bool = False,
    page: int = 1,
    size: int = 50,
) -> Page:
    chosen = f"""({_FILMS}) WHERE {_MATCHES.format(_NAMES + " || ' ' || coalesce(error, '')")}
        AND ($show IN ('all', status) OR $show = 'waiting' AND waiting > 0)"""
    ordering = f"{_FILM_ORDERS[order]} {'DESC' if descending else 'ASC'} NULLS LAST, waiting DESC, film"
    return page_of(index, chosen, ordering, (page - 1) * size, size, words=_words(search), show=show)


def film(index: LogIndex, name: str) -> Row:
    return _one(index.rows(f"SELECT * FROM ({_FILMS}) WHERE film = $film", film=name), f"There is no film {name} here.")


def films_named(index: LogIndex, names: list[str]) -> dict[str, Row]:
    rows = index.rows("SELECT * FROM films WHERE film IN (SELECT unnest($names::VARCHAR[]))", names=names)
    return {row["film"]: row for row in rows}


def shot_at(index: LogIndex, name: str, frame: int) -> Row:
    sql = "SELECT * FROM judged WHERE film = $film AND first_frame <= $frame AND $frame < first_frame + frame_count"
    return _one(index.rows(sql, film=name, frame=frame), f"There is no frame {frame} of {name} here.")


def film_shots(index: LogIndex, name: str) -> list[Row]:
    return index.rows("SELECT * FROM judged WHERE film = $film ORDER BY shot", film=name)


def shot(index: LogIndex, name: str, number: int) -> Row:
    found = index.rows("SELECT * FROM judged WHERE film = $film AND shot = $shot", film=name, shot=number)
    return _one(found, f"There is no shot {number} of {name} here.")


def queue(
    index: LogIndex, standing: Standing = "waiting", narrowing: Narrowing = EVERYTHING, offset: int = 0, size: int = 40
) -> Page:
    chosen = f"judged WHERE {_STANDINGS[standing]} AND {_NARROWED}"
    return page_of(index, chosen, _WORST_FIRST, offset, size, **narrowing.parameters)


def causes(index: LogIndex, standing: Standing, narrowing: Narrowing) -> dict[str, int]:
    rows = index.rows(
        f"""SELECT review_cause, count(*) AS shots FROM judged WHERE {_STANDINGS[standing]} AND {_NARROWED}
        AND review_cause IS NOT NULL GROUP BY review_cause ORDER BY shots DESC, 1""",
        **replace(narrowing, cause="").parameters,
    )
    return {row["review_cause"]: row["shots"] for row in rows}


def queue_place(index: LogIndex, current: Row, standing: Standing, narrowing: Narrowing) -> tuple[int, int, int]:
    """How many shots of the queue come before this one, are this one, and come after it."""
    counts = ", ".join(f'count(*) FILTER ({_PLACE.format(side)}) AS "{side}"' for side in "<=>")
    sql = f"SELECT {counts} FROM judged WHERE {_STANDINGS[standing]} AND {_NARROWED}"
    [row] = index.rows(sql, **_place_of(current), **narrowing.parameters)
    return row["<"], row["="], row[">"]


def queue_neighbours(index: LogIndex, current: Row, standing: Standing, narrowing: Narrowing) -> list[Row | None]:
    """The shots before and after this one in the queue. Going back also finds shots that were just decided."""
    decided = "verdict IS NOT NULL AND NOT undone" if standing in ("waiting", "passed") else "false"
    sides = (
        (f"({_STANDINGS[standing]} OR {decided})", "<", "review_score, film DESC, shot DESC"),
        (_STANDINGS[standing], ">", _WORST_FIRST),
    )
    found = [
        index.rows(
            f"""SELECT film, shot, first_frame, frame_count, review_frame, review_score, run_id FROM judged
            WHERE {chosen} AND {_PLACE.format(side)} AND {_NARROWED} ORDER BY {ordering} LIMIT 1""",
            **_place_of(current),
            **narrowing.parameters,
        )
        for chosen, side, ordering in sides
    ]
    return [rows[0] if rows else None for rows in found]


def _place_of(shot: Row) -> Row:
    return {"score": shot["review_score"], "film": shot["film"], "shot": shot["shot"]}


def page_of(index: LogIndex, chosen: str, ordering: str, offset: int, size: int, **parameters: Any) -> Page:
    total = index.rows(f"SELECT count(*) AS total FROM {chosen}", **parameters)[0]["total"]
    offset = max(offset if offset < total else (total - 1) // size * size, 0)
    sql = f"SELECT * FROM {chosen} ORDER BY {ordering} LIMIT {size:d} OFFSET {offset:d}"
    return Page(index.rows(sql, **parameters), total, offset, size)


def _one(rows: list[Row], complaint: str) -> Row:
    if not rows:
        raise NotFoundError(complaint)
    return rows[0]
