"""What the sheet and the viewer ask of the repairs. The index holds only each film's riskiest, and reads on at need."""

from functools import lru_cache
from typing import Literal

import pyarrow as pa

from reelwright.quality import schemas
from reelwright.store import MissingError, Store
from reelwright.store.layout import Layout
from reelwright_flows.dashboard.index import LogIndex
from reelwright_flows.dashboard.queries import Page, Row, page_of
from reelwright_flows.dashboard.rectangles import Rectangle

RepairStanding = Literal["waiting", "accepted", "rejected"]

SHEET = 40
REMEMBERED_LOGS = 2
MOST_REPEATS = 4
_RISKIEST_FIRST = "risk DESC, film, repair"
_IN_FILM = "($film = '' OR film = $film)"
_IN_SCOPE = f"{_IN_FILM} AND frame >= $start AND frame < $stop"
_REJECTED = "(SELECT *, id AS repair, first_frame AS frame FROM boxes WHERE kind = 'rejected' AND wanted)"
_JOINS = {"waiting": "ANTI", "accepted": "SEMI"}


def sheet(index: LogIndex, standing: RepairStanding, film: str, shot: Row | None, offset: int) -> Page:
    scope = _scope(film, shot)
    if standing == "rejected":
        chosen = f"(SELECT *, NULL AS risk FROM {_REJECTED}) WHERE {_IN_SCOPE}"
        return page_of(index, chosen, "applied, film, frame, repair", offset, SHEET, **scope)
    tables = {"repairs": _whole_log(index, film)} if shot else {}
    sql = f"""SELECT * FROM repairs ANTI JOIN {_REJECTED} USING (film, repair)
        {_JOINS[standing]} JOIN accepted_repairs USING (film, repair)
        WHERE {_IN_SCOPE} ORDER BY {_RISKIEST_FIRST} LIMIT {SHEET + 1} OFFSET {offset:d}"""
    while True:
        rows = index.rows(sql, tables, **scope)
        if shot or not index.read_on(_cut_short(index, standing, film, rows)):
            # One row more than the sheet shows that there is a next one.
            total = offset + len(rows)
            total = max(total, counts(index, film, shot)[standing]) if len(rows) > SHEET else total
            return Page(rows[:SHEET], total, offset, SHEET)


def counts(index: LogIndex, film: str, shot: Row | None) -> dict[str, int]:
    tables = {"repairs": _whole_log(index, film)} if shot else {}
    logged = (
        f"SELECT count(*) FROM repairs WHERE {_IN_SCOPE}"
        if shot
        else f"SELECT coalesce(sum(logged), 0)::BIGINT FROM repairs WHERE rank = 0 AND {_IN_FILM}"
    )
    [row] = index.rows(
        f"""SELECT ({logged}) AS logged,
        (SELECT count(*) FROM accepted_repairs ANTI JOIN {_REJECTED} USING (film, repair)
         WHERE {_IN_SCOPE}) AS accepted,
        count(*) AS rejected, count(*) FILTER (NOT applied) AS still_logged FROM {_REJECTED} WHERE {_IN_SCOPE}""",
        tables,
        **_scope(film, shot),
    )
    waiting = max(row["logged"] - row["accepted"] - row["still_logged"], 0)
    return {"waiting": waiting, "accepted": row["accepted"], "rejected": row["rejected"]}


def unapplied(index: LogIndex, film: str = "") -> dict[str, int]:
    """For each film, how many decisions or withdrawals its master lacks."""
    sql = f"SELECT film, count(*) AS changes FROM boxes WHERE wanted != applied AND {_IN_FILM} GROUP BY film ORDER BY 1"
    return {row["film"]: row["changes"] for row in index.rows(sql, film=film)}


def boxes(index: LogIndex, film: str, frames: range) -> list[Row]:
    sql = """SELECT * FROM boxes WHERE film = $film AND first_frame < $stop AND first_frame + frame_count > $start
        ORDER BY first_frame, id"""
    return index.rows(sql, film=film, start=frames.start, stop=frames.stop)


def in_frame(index: LogIndex, film: str, frame: int) -> list[Row]:
    """Not the lifted highlights, whose one box may span the picture."""
    sql = "SELECT * FROM repairs WHERE frame = $frame AND kind IS DISTINCT FROM 'highlight'"
    return index.rows(sql, {"repairs": _whole_log(index, film)}, frame=frame)


def frames_sharing(index: LogIndex, film: str, frame: int, place: Rectangle) -> range:
    """Film that was copied to video repeats its pictures, and each repeat has the very same repair."""
    rows = index.rows(
        """SELECT frame, risk FROM repairs WHERE film = $film AND abs(frame - $frame) < $most
        AND ("left", top, width, height) = ($left, $top, $width, $height)""",
        film=film,
        frame=frame,
        most=MOST_REPEATS,
        **place._asdict(),
    )
    risks, start, stop = {row["frame"]: row["risk"] for row in rows}, frame, frame + 1
    while risks.get(start - 1, -1) == risks.get(frame):
        start -= 1
    while risks.get(stop, -1) == risks.get(frame):
        stop += 1
    return range(start, stop)


def _scope(film: str, shot: Row | None) -> Row:
    start, count = (shot["first_frame"], shot["frame_count"]) if shot else (0, 2**31)
    return {"film": film, "start": start, "stop": start + count}


def _cut_short(index: LogIndex, standing: RepairStanding, film: str, rows: list[Row]) -> list[Row]:
    """The last rows read of those logs whose unread rest may belong among `rows`."""
    end = rows[-1] if len(rows) > SHEET else {"risk": -1, "film": "", "repair": ""}
    # An accepted repair can only be in the unread rest if it is not among the rows read.
    hiding = "film IN (SELECT film FROM accepted_repairs ANTI JOIN repairs USING (film, repair))"
    return index.rows(
        f"""SELECT log_id, key, rank FROM repairs WHERE last_read AND {_IN_FILM}
        AND {hiding if standing == "accepted" else "true"}
        AND (-risk, film, repair) < (-$risk::FLOAT, $end, $repair)""",
        film=film,
        risk=end["risk"],
        end=end["film"],
        repair=end["repair"],
    )


def _whole_log(index: LogIndex, film: str) -> pa.Table:
    entry = index.store.stat(key := Layout(film).metrics("repairs"))
    return _read(index.store, key, entry and entry.version)


@lru_cache(REMEMBERED_LOGS)
def _read(store: Store, key: str, version: str | None) -> pa.Table:
    try:
        return schemas.decode(store.read(key)[0], schemas.REPAIRS, store.locate(key))
    except MissingError:
        return schemas.REPAIRS.empty_table()
