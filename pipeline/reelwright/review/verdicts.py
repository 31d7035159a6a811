"""What a person decided about a shot: one Parquet file a film, beside the metrics."""

import random
import time
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from typing import Any, Literal

import pyarrow as pa

from reelwright.quality import schemas
from reelwright.store.base import ABSENT, ConflictError, MissingError, Store
from reelwright.store.layout import METRICS, Layout

Verdict = Literal["accepted", "rejected"]

FOLDER = f"{METRICS}/verdicts"
# Several people may decide on shots of one film at the same moment.
WRITE_ATTEMPTS = 20
RETRY_SECONDS = 0.05


def verdicts_key(film: str) -> str:
    return f"{FOLDER}/{Layout(film).slug}.parquet"


def record_verdict(store: Store, shot: Mapping[str, Any], verdict: Verdict | None) -> None:
    """Store a verdict on the result that this shots row describes. `None` withdraws it."""
    key = verdicts_key(shot["film"])
    decided = [{**shot, "verdict": verdict, "decided_at": datetime.now(UTC)}] if verdict else []
    for attempts_left in reversed(range(WRITE_ATTEMPTS)):
        rows, version = _read(store, key)
        kept = [row for row in rows if row["fingerprint"] != shot["fingerprint"]]
        try:
            store.write(key, schemas.encode(schemas.from_rows(kept + decided, schemas.VERDICTS)), version)
            return
        except ConflictError:
            if not attempts_left:
                raise
            time.sleep(random.uniform(0, RETRY_SECONDS))


def films_with_rejections(store: Store) -> Iterator[str]:
    for entry in store.list(FOLDER):
        if entry.key.endswith(".parquet"):
            yield from {row["film"] for row in _read(store, entry.key)[0] if row["verdict"] == "rejected"}


def rejected_shots(store: Store, film: str, shots: pa.Table) -> list[int]:
    """The shots that are still as they were when they were rejected: neither undone nor restored otherwise since."""
    rejected = {row["fingerprint"] for row in _read(store, verdicts_key(film))[0] if row["verdict"] == "rejected"}
    rows = shots.select(["shot", "fingerprint", "undone"]).to_pylist()
    return [row["shot"] for row in rows if row["fingerprint"] in rejected and not row["undone"]]


def _read(store: Store, key: str) -> tuple[list[dict[str, Any]], str]:
    try:
        data, version = store.read(key)
    except MissingError:
        return [], ABSENT
    return schemas.decode(data, schemas.VERDICTS, f"{store.url}/{key}").to_pylist(), version
