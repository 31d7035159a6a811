"""The kinds of files that the index follows, and the rows that each gives."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reelwright.errors import FilmError, StoreError
from reelwright.job.records.decisions import Boxes
from reelwright.quality import schemas
from reelwright.review.verdicts import ACCEPTED_REPAIRS
from reelwright.store import Store
from reelwright.store.layout import DECISIONS, METRICS
from reelwright.store.manifest import read_manifest

# Of each film's repairs, at first. That is three sheets, and bounds the memory whatever an archive has logged.
RISKIEST = 128

_PLACE = ("left", "top", "width", "height")
_KEPT = ("film", "repair", "frame", *_PLACE, "risk")
REPAIRS = pa.schema(
    [
        *map(schemas.REPAIRS.field, _KEPT),
        ("key", pa.string()),
        ("rank", pa.int64()),
        ("logged", pa.int64()),
        ("last_read", pa.bool_()),
    ]
)
"""`logged` counts all rows of the file. `last_read` marks the row after which some were left unread."""

BOXES = pa.schema(
    [
        *((name, pa.string()) for name in ("film", "id", "kind")),
        *((name, pa.int32()) for name in ("first_frame", "frame_count", *_PLACE)),
        *((name, pa.bool_()) for name in ("wanted", "applied")),
    ]
)


@dataclass(frozen=True)
class LogFiles:
    folder: str
    schema: pa.Schema
    rows: Callable[[Store, str], pa.Table]
    suffix: str = ".parquet"


def _whole(store: Store, key: str, schema: pa.Schema) -> pa.Table:
    data, _ = store.read(key)
    try:
        return schemas.decode(data, schema, store.locate(key))
    except StoreError as error:
        raise FilmError(str(error)) from error  # unlike an outage, this will not pass


def riskiest(store: Store, key: str, most: int = RISKIEST) -> pa.Table:
    log = _whole(store, key, pa.schema(map(schemas.REPAIRS.field, _KEPT)))
    order = [("risk", "descending"), ("film", "ascending"), ("repair", "ascending")]
    head = log.take(pc.select_k_unstable(log, most, order)) if len(log) else log
    rank = np.arange(len(head))
    added = pa.repeat(key, len(head)), rank, np.full(len(head), len(log)), (rank == most - 1) & (len(log) > most)
    return pa.table([*head.columns, *added], schema=REPAIRS)


def _boxes(store: Store, key: str) -> pa.Table:
    """Those that are decided on, and those that the master still has although they were withdrawn."""
    decided = Boxes.from_bytes(store.read(key)[0], store.locate(key))
    master = read_manifest(store, decided.film)
    if not master or master.source.sha256 != decided.source_sha256:
        return BOXES.empty_table()
    wanted, applied = {*decided.boxes}, {*master.boxes}
    rows = [
        box.model_dump() | {"film": decided.film, "wanted": box in wanted, "applied": box in applied}
        for box in wanted | applied
    ]
    return pa.Table.from_pylist(rows, BOXES)


LOGS = {
    name: LogFiles(f"{METRICS}/{name}", schema, partial(_whole, schema=schema))
    for name, schema in {
        "films": schemas.FILMS,
        "shots": schemas.SHOTS,
        "verdicts": schemas.VERDICTS,
        "accepted_repairs": ACCEPTED_REPAIRS,
    }.items()
} | {"repairs": LogFiles(f"{METRICS}/repairs", REPAIRS, riskiest), "boxes": LogFiles(DECISIONS, BOXES, _boxes, ".json")}
