"""The films, shots and verdicts logs of a DEST in one in-memory database, kept in step with the store."""

import hashlib
import threading
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import duckdb
import pyarrow as pa

from reelwright.errors import ReelwrightError, StoreError, UsageError
from reelwright.job.records.state import FilmState, list_states
from reelwright.quality import schemas
from reelwright.review.verdicts import Verdict, record_verdict, verdicts_key
from reelwright.store import Entry, MissingError, Store, open_store
from reelwright.store.layout import METRICS
from reelwright_flows.dashboard import compaction

LOGS = {"films": schemas.FILMS, "shots": schemas.SHOTS, "verdicts": schemas.VERDICTS}
STATES = pa.schema(
    [
        *((name, pa.string()) for name in ("film", "status", "error", "step", "source")),
        *((name, pa.int64()) for name in ("frames", "frames_done")),
        ("updated", pa.timestamp("ms", "UTC")),
    ]
)
# Small reads from a bucket wait on latency, not on the processor.
PARALLEL_READS = 8
# Files read before their rows go into the database, which bounds the memory of the first pass.
BATCH_FILES = 250
# A page waits this long for the store to be listed, then shows what was known before.
PATIENCE_SECONDS = 0.25
# A listing slower than that is followed by a rest this many times as long, so that a large archive is seldom listed.
REST_FACTOR = 10
# With fewer changed files than this, reading them again at the next start is quicker than compacting.
COMPACT_AFTER_FILES = 200

_VIEWS = """
CREATE VIEW archive AS
SELECT film, coalesce(s.status, f.status) AS status, coalesce(s.error, f.error) AS error,
       coalesce(s.source, f.source) AS source, coalesce(s.updated, f.finished_at) AS updated,
       s.step, s.frames_done / nullif(s.frames, 0) AS progress, f.* EXCLUDE (film, status, error, source)
FROM films f FULL JOIN states s USING (film);
CREATE VIEW judged AS
SELECT s.*, v.verdict,
       CASE WHEN s.undone THEN 'undone' WHEN v.verdict IS NOT NULL THEN v.verdict
            WHEN s.needs_review THEN 'waiting' ELSE 'passed' END AS standing
FROM shots s LEFT JOIN verdicts v USING (film, fingerprint);
"""


def open_dest(dest: str) -> Store:
    """An empty DEST is fine, since a run may be about to fill it. A folder that is not there is a slip."""
    store = open_store(dest)
    store.check()
    folder = store.local_path("")
    if folder and not folder.is_dir():
        raise UsageError(f"{folder} is not a folder. Name the one that was given to `reelwright restore -o`.")
    return store


class LogIndex:
    """Each row carries `log_id`, which names the version of the file that it came from."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self.ready = False
        self.files_read = 0
        self.trouble: str | None = None
        """Why the store could not be listed the last time."""
        self._database = duckdb.connect(config={"enable_external_access": False, "autoinstall_known_extensions": False})
        self._known: dict[str, set[int]] = {log: set() for log in LOGS}
        self._unreadable: dict[int, str] = {}
        self._states = STATES.empty_table()
        self._locks = {log: threading.Lock() for log in (*LOGS, "states", "refresher")}
        self._refresher: threading.Thread | None = None
        self._rested_at = 0.0
        for log, schema in LOGS.items():
            self._database.from_arrow(_tagged(schema.empty_table(), 0)).create(log)
        self._database.from_arrow(self._states).create("states")
        self._database.execute(_VIEWS)

    @property
    def warnings(self) -> list[str]:
        return sorted({*self._unreadable.copy().values(), *filter(None, [self.trouble])})

    def cursor(self) -> duckdb.DuckDBPyConnection:
        return self._database.cursor()

    def rows(self, sql: str, **parameters: Any) -> list[dict[str, Any]]:
        with self.cursor() as cursor:
            return cursor.sql(sql, params=parameters).to_arrow_table().to_pylist()

    def freshen(self) -> None:
        """Refresh in the background, and wait only briefly for it."""
        with self._locks["refresher"]:
            if time.monotonic() >= self._rested_at and not (self._refresher and self._refresher.is_alive()):
                self._refresher = threading.Thread(target=self._refresh_and_rest, daemon=True)
                self._refresher.start()
            refresher = self._refresher
        if refresher:
            refresher.join(PATIENCE_SECONDS)

    def refresh(self) -> None:
        if not self.ready:
            self._load_compacted()
        self._refresh_states()
        for log in LOGS:
            with self._locks[log]:
                changed = self._refresh_log(log)
            if changed >= COMPACT_AFTER_FILES:
                with self.cursor() as cursor:
                    compaction.save(self.store.url, log, cursor.table(log).to_arrow_table())
        self.ready = True

    def decide(self, shot: Mapping[str, Any], verdict: Verdict | None) -> None:
        with self._locks["verdicts"]:
            record_verdict(self.store, shot, verdict)
            entry = self.store.stat(verdicts_key(shot["film"]))
            stale = self.rows("SELECT DISTINCT log_id FROM verdicts WHERE film = $film", film=shot["film"])
            self._replace("verdicts", {row["log_id"] for row in stale}, [entry] if entry else [])

    def _refresh_and_rest(self) -> None:
        started, was_ready = time.monotonic(), self.ready
        try:
            self.refresh()
            self.trouble = None
        except ReelwrightError as error:
            self.trouble = str(error)
        took = time.monotonic() - started
        self._rested_at = time.monotonic() + (took * REST_FACTOR if was_ready and took > PATIENCE_SECONDS else 0)

    def _load_compacted(self) -> None:
        for log, schema in LOGS.items():
            table = compaction.load(self.store.url, log, _tagged(schema.empty_table(), 0).schema)
            if table is not None and not self._known[log]:
                with self._change() as cursor:
                    cursor.from_arrow(table).insert_into(log)
                self._known[log] = set(table["log_id"].unique().to_pylist())

    def _refresh_states(self) -> None:
        states = pa.Table.from_pylist([_state_row(state) for state in list_states(self.store)], STATES)
        with self._locks["states"]:
            if not states.equals(self._states):
                with self._change() as cursor:
                    cursor.execute("DELETE FROM states")
                    cursor.from_arrow(states).insert_into("states")
                self._states = states

    def _refresh_log(self, log: str) -> int:
        listed = {_log_id(entry): entry for entry in self.store.list(f"{METRICS}/{log}") if _is_log(entry)}
        gone = self._known[log] - listed.keys()
        new = [entry for log_id, entry in listed.items() if log_id not in self._known[log]]
        # Once pages are being served, a film's old and new rows change places in one step.
        step = len(new) + 1 if self.ready else BATCH_FILES
        for start in range(0, max(len(new), bool(gone)), step):
            self._replace(log, set() if start else gone, new[start : start + step])
        return len(new)

    def _replace(self, log: str, gone: set[int], new: list[Entry]) -> None:
        with ThreadPoolExecutor(1 if self.store.local_path("") else PARALLEL_READS) as pool:
            tables = [table for table in pool.map(lambda entry: self._read(log, entry), new) if table is not None]
        with self._change() as cursor:
            if gone:
                cursor.execute(f"DELETE FROM {log} WHERE log_id IN (SELECT unnest($gone))", {"gone": list(gone)})
            if tables:
                cursor.from_arrow(pa.concat_tables(tables).combine_chunks()).insert_into(log)
        self._known[log] = (self._known[log] - gone) | {_log_id(entry) for entry in new}
        for log_id in gone:
            self._unreadable.pop(log_id, None)

    def _read(self, log: str, entry: Entry) -> pa.Table | None:
        self.files_read += 1
        try:
            data, _ = self.store.read(entry.key)
        except MissingError:
            return None
        try:
            return _tagged(schemas.decode(data, LOGS[log], f"{self.store.url}/{entry.key}"), _log_id(entry))
        except StoreError as error:
            self._unreadable[_log_id(entry)] = str(error)
            return None

    @contextmanager
    def _change(self) -> Iterator[duckdb.DuckDBPyConnection]:
        with self.cursor() as cursor:
            cursor.begin()
            yield cursor
            cursor.commit()


def _is_log(entry: Entry) -> bool:
    """Not the `._` twin that macOS leaves beside a file on a share."""
    return entry.key.endswith(".parquet") and not entry.key.rpartition("/")[2].startswith(".")


def _log_id(entry: Entry) -> int:
    digest = hashlib.sha256(f"{entry.key}\0{entry.version}".encode(errors="surrogateescape")).digest()
    return int.from_bytes(digest[:8], "little", signed=True)


def _tagged(table: pa.Table, log_id: int) -> pa.Table:
    return table.append_column("log_id", pa.repeat(pa.scalar(log_id, pa.int64()), len(table)))


def _state_row(state: FilmState) -> dict[str, Any]:
    return state.model_dump() | {"status": "stopped" if state.abandoned else state.status, "error": state.reason}
