"""One local copy of each log's many small files, so that a large archive opens quickly. Deleting it loses nothing."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

import pyarrow as pa

from reelwright.errors import StoreError
from reelwright.quality import schemas
from reelwright.store import Store, open_store


def _cache() -> Store:
    return open_store(Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "reelwright", "dashboard"))


def _key(dest: str, log: str) -> str:
    return f"{hashlib.sha256(os.fsencode(dest)).hexdigest()[:16]}-{log}.parquet"


def save(dest: str, log: str, table: pa.Table) -> None:
    with suppress(StoreError):
        _cache().write(_key(dest, log), schemas.encode(table))


def load(dest: str, log: str, schema: pa.Schema) -> pa.Table | None:
    """None unless the copy is whole and has exactly these columns: another release may have made it."""
    with suppress(StoreError, pa.ArrowException, OSError):
        table = schemas.read_table(_cache().read(_key(dest, log))[0])
        if table.schema.names == schema.names:
            return table.cast(schema)
    return None
