"""The logs and decisions of a DEST in one in-memory database, kept in step with the store."""

import hashlib
import threading
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import compress
from typing import Any

import duckdb
import pyarrow as pa

from reelwright.errors import FilmError, UsageError
from reelwright.job.records.state import FilmState, list_states
from reelwright.review.verdicts import is_log
from reelwright.store import Entry, MissingError, Store, open_store
from reelwright_flows.dashboard import compaction
from reelwright_flows.dashboard.background import Refresher
from reelwright_flows.dashboard.log_files import LOGS, riskiest
from reelwright_flows.dashboard.presence import master_is_gone, source_is_gone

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
# When a sheet reaches the end of what was read of a film's repairs, this many times as many are read.
DEEPENING = 4
# With fewer changed files than this, reading them again at the next start is quicker than compacting.
COMPACT_AFTER_FILES = 200

_VIEWS = """
CREATE TABLE absent (film VARCHAR, status VARCHAR);
CREATE VIEW logged AS
SELECT film, coalesce(s.status, f.status) AS status, coalesce(s.error, f.error) AS error,
       coalesce(s.source, f.source) AS source, coalesce(s.updated, f.finished_at) AS updated,
       s.step, s.frames_done / nullif(s.frames, 0) AS progress, f.* EXCLUDE (film, status, error, source)
FROM films f FULL JOIN states s USING (film);
CREATE VIEW archive AS
SELECT l.* REPLACE (
    CASE WHEN a.film IS NULL THEN l.status WHEN l.status = 'done' THEN 'missing' ELSE 'gone' END AS status
) FROM logged l LEFT JOIN absent a ON a.film = l.film AND a.status = l.status;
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
        self._database = duckdb.connect(config={"enable_external_access": False, "autoinstall_known_extensions": False})
        self._known: dict[str, set[int]] = {log: set() for log in LOGS}
        self._unreadable: dict[int, str] = {}
        self._states = STATES.empty_table()
        self._locks = {log: threading.Lock() for log in (*LOGS, "states", "absent")}
        # Apart, because asking a bucket after every master takes far longer than listing the logs.
        self._refreshers = Refresher(self.refresh_logs), Refresher(self._refresh_absent)
        for log, files in LOGS.items():
            self._database.from_arrow(_tagged(files.schema.empty_table(), 0)).create(log)
        self._database.from_arrow(self._states).create("states")
        self._database.execute(_VIEWS)

    @property
    def warnings(self) -> list[str]:
        return sorted({*self._unreadable.copy().values(), *filter(None, (each.trouble for each in self._refreshers))})

    def cursor(self) -> duckdb.DuckDBPyConnection:
        return self._database.cursor()

    def rows(
        self, sql: str, tables: Mapping[str, pa.Table] | None = None, /, **parameters: Any
    ) -> list[dict[str, Any]]:
        """`tables` stand in for the index's own of the same name."""
        with self.cursor() as cursor:
            for name, table in (tables or {}).items():
                cursor.register(name, table)
            return cursor.sql(sql, params=parameters).to_arrow_table().to_pylist()

    def freshen(self) -> None:
        """Refresh in the background, and wait only briefly for it."""
        for refresher in self._refreshers:
            refresher.freshen()

    def refresh(self) -> None:
        self.refresh_logs()
        self._refresh_absent()

    def reread(self, log: str, film: str, key: str) -> None:
        """Take in at once what was just written to one film's file."""
        with self._locks[log]:
            entry = self.store.stat(key)
            stale = self.rows(f"SELECT DISTINCT log_id FROM {log} WHERE film = $film", film=film)
            self._replace(log, {row["log_id"] for row in stale}, [entry] if entry else [])

    def read_on(self, ends: Sequence[Mapping[str, Any]]) -> bool:
        """Read more of the logs of repairs whose last rows read are these. False if there were none."""
        for end in ends:
            with self._locks["repairs"]:
                entry = self.store.stat(end["key"])
                more = entry and _tagged(riskiest(self.store, entry.key, DEEPENING * (end["rank"] + 1)), _log_id(entry))
                self._swap("repairs", {end["log_id"], *([_log_id(entry)] if entry else [])}, [more] if more else [])
                self._known["repairs"] |= {_log_id(entry)} if entry else set()
        return bool(ends)

    def refresh_logs(self) -> None:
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

    def _refresh_absent(self) -> None:
        def is_absent(row: dict[str, str]) -> bool:
            done = row["status"] == "done"
            return master_is_gone(self.store, row["film"]) if done else source_is_gone(row["source"])

        with self._locks["absent"], self._readers() as pool:
            rows = self.rows("SELECT film, status, source FROM logged WHERE status != 'running'")
            absent = [(row["film"], row["status"]) for row in compress(rows, pool.map(is_absent, rows))]
            with self._change() as cursor:
                cursor.execute("DELETE FROM absent")
                if absent:
                    cursor.from_arrow(pa.table([*zip(*absent, strict=True)], ["film", "status"])).insert_into("absent")

    def _readers(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(1 if self.store.local_path("") else PARALLEL_READS)

    def _load_compacted(self) -> None:
        for log, files in LOGS.items():
            table = compaction.load(self.store.url, log, _tagged(files.schema.empty_table(), 0).schema)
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
        files = LOGS[log]
        listed = {_log_id(entry): entry for entry in self.store.list(files.folder) if is_log(entry.key, files.suffix)}
        gone = self._known[log] - listed.keys()
        if log == "boxes":  # applying them changes the manifest, not their own file
            gone |= {row["log_id"] for row in self.rows("SELECT DISTINCT log_id FROM boxes WHERE wanted != applied")}
        new = [entry for log_id, entry in listed.items() if log_id in gone or log_id not in self._known[log]]
        # Once pages are being served, a film's old and new rows change places in one step.
        step = len(new) + 1 if self.ready else BATCH_FILES
        for start in range(0, max(len(new), bool(gone)), step):
            self._replace(log, set() if start else gone, new[start : start + step])
        return len(new)

    def _replace(self, log: str, gone: set[int], new: list[Entry]) -> None:
        for log_id in gone:
            self._unreadable.pop(log_id, None)
        with self._readers() as pool:
            tables = [table for table in pool.map(lambda entry: self._read(log, entry), new) if table is not None]
        self._swap(log, gone, tables)
        self._known[log] |= {_log_id(entry) for entry in new}

    def _swap(self, log: str, gone: set[int], tables: list[pa.Table]) -> None:
        with self._change() as cursor:
            if gone:
                cursor.execute(f"DELETE FROM {log} WHERE log_id IN (SELECT unnest($gone))", {"gone": list(gone)})
            if tables:
                cursor.from_arrow(pa.concat_tables(tables).combine_chunks()).insert_into(log)
        self._known[log] -= gone

    def _read(self, log: str, entry: Entry) -> pa.Table | None:
        self.files_read += 1
        try:
            return _tagged(LOGS[log].rows(self.store, entry.key), _log_id(entry))
        except MissingError:
            return None
        except FilmError as error:
            self._unreadable[_log_id(entry)] = str(error)
            return None

    @contextmanager
    def _change(self) -> Iterator[duckdb.DuckDBPyConnection]:
        with self.cursor() as cursor:
            cursor.begin()
            yield cursor
            cursor.commit()


def _log_id(entry: Entry) -> int:
    digest = hashlib.sha256(f"{entry.key}\0{entry.version}".encode(errors="surrogateescape")).digest()
    return int.from_bytes(digest[:8], "little", signed=True)


def _tagged(table: pa.Table, log_id: int) -> pa.Table:
    return table.append_column("log_id", pa.repeat(pa.scalar(log_id, pa.int64()), len(table)))


def _state_row(state: FilmState) -> dict[str, Any]:
    return state.model_dump() | {"status": "stopped" if state.abandoned else state.status, "error": state.reason}
