"""What a person decided about a shot, and which repairs they accepted: one Parquet file a film, beside the metrics."""

import random
import time
from collections.abc import Callable, Container, Iterator, Mapping
from datetime import UTC, datetime
from typing import Any, Literal, get_args

import pyarrow as pa

from reelwright.errors import ReelwrightError
from reelwright.quality import schemas
from reelwright.store.base import ABSENT, ConflictError, MissingError, Store
from reelwright.store.layout import METRICS, Layout

Verdict = Literal["accepted", "rejected"]
Row = dict[str, Any]
ANY = get_args(Verdict)

FOLDER = f"{METRICS}/verdicts"
ACCEPTED_REPAIRS = pa.schema(
    [
        *map(schemas.REPAIRS.field, ("film", "repair", "frame")),
        *map(schemas.VERDICTS.field, ("decided_at", "format_version")),
    ]
)
# Several people may decide on shots of one film at the same moment.
WRITE_ATTEMPTS = 20
RETRY_SECONDS = 0.05


class OverruledError(ReelwrightError):
    """A verdict would replace one that its giver has not seen."""


def verdicts_key(film: str) -> str:
    return f"{FOLDER}/{Layout(film).slug}.parquet"


def accepted_repairs_key(film: str) -> str:
    return f"{METRICS}/accepted_repairs/{Layout(film).slug}.parquet"


def is_log(key: str, suffix: str = ".parquet") -> bool:
    """Not the `._` twin that macOS leaves beside a file on a share."""
    return key.endswith(suffix) and not key.rpartition("/")[2].startswith(".")


def record_verdict(
    store: Store, shot: Mapping[str, Any], verdict: Verdict | None, replaces: Container[Verdict | None] = ANY
) -> None:
    """Store a verdict on the result that this shots row describes. `None` withdraws it.

    Raises `OverruledError` if another verdict stands that is not among those it `replaces`.
    """

    def changed(rows: list[Row]) -> list[Row]:
        standing = next((row["verdict"] for row in rows if row["fingerprint"] == shot["fingerprint"]), None)
        if standing not in (None, verdict) and standing not in replaces:
            raise OverruledError(f"Someone else has {standing} shot {shot['shot']} of {shot['film']} meanwhile.")
        kept = [row for row in rows if row["fingerprint"] != shot["fingerprint"]]
        return [*kept, {**shot, "verdict": verdict, "decided_at": datetime.now(UTC)}] if verdict else kept

    _update(store, verdicts_key(shot["film"]), schemas.VERDICTS, changed)


def mark_repairs(store: Store, film: str, frames: Mapping[str, int], accepted: bool) -> None:
    """`frames` has each repair's frame by its ID. Accepting one changes no pixel: it only leaves the sheet."""
    now = datetime.now(UTC)
    added = [{"film": film, "repair": repair, "frame": frame, "decided_at": now} for repair, frame in frames.items()]

    def changed(rows: list[Row]) -> list[Row]:
        return [row for row in rows if row["repair"] not in frames] + (added if accepted else [])

    _update(store, accepted_repairs_key(film), ACCEPTED_REPAIRS, changed)


def films_with_rejections(store: Store) -> Iterator[str]:
    for entry in store.list(FOLDER):
        if is_log(entry.key):
            yield from {row["film"] for row in _read(store, entry.key)[0] if row["verdict"] == "rejected"}


def rejected_shots(store: Store, film: str, shots: pa.Table) -> list[int]:
    """The shots that are still as they were when they were rejected: neither undone nor restored otherwise since."""
    rejected = {row["fingerprint"] for row in _read(store, verdicts_key(film))[0] if row["verdict"] == "rejected"}
    rows = shots.select(["shot", "fingerprint", "undone"]).to_pylist()
    return [row["shot"] for row in rows if row["fingerprint"] in rejected and not row["undone"]]


def _update(store: Store, key: str, schema: pa.Schema, change: Callable[[list[Row]], list[Row]]) -> None:
    for attempts_left in reversed(range(WRITE_ATTEMPTS)):
        rows, version = _read(store, key, schema)
        try:
            store.write(key, schemas.encode(schemas.from_rows(change(rows), schema)), version)
            return
        except ConflictError:
            if not attempts_left:
                raise
            time.sleep(random.uniform(0, RETRY_SECONDS))


def _read(store: Store, key: str, schema: pa.Schema = schemas.VERDICTS) -> tuple[list[Row], str]:
    try:
        data, version = store.read(key)
    except MissingError:
        return [], ABSENT
    return schemas.decode(data, schema, store.locate(key)).to_pylist(), version
