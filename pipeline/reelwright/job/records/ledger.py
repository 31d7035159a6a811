"""What is recorded of each finished frame: its checksums and measures. Chunks and published films both have one."""

import json
from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa

from reelwright.job.records.bundle import read_bundle, write_bundle
from reelwright.quality import schemas
from reelwright.store.base import Store

ROWS = pa.schema(
    [
        *schemas.MEASURES,
        ("md5", pa.string()),  # of what the stored frame decodes to
        ("crc", pa.uint32()),  # of the stored packet
        ("mask_crc", pa.uint32()),
        ("thumbnail", pa.binary()),  # in the middle frame of each shot
    ]
)


@dataclass(frozen=True)
class Ledger:
    rows: pa.Table
    """One for each frame, in order."""
    shot_keys: Sequence[str] = ()
    """A published film's. Any later run with one of these shots can take its packets as they are."""
    sizes: Sequence[int] = ()
    """Of a chunk's segments, in bytes."""

    def write(self, store: Store, key: str) -> None:
        facts = json.dumps({"shot_keys": self.shot_keys, "sizes": self.sizes}).encode()
        write_bundle(store, key, {"rows": schemas.encode(self.rows), "facts": facts})


def read_ledger(store: Store, key: str) -> Ledger | None:
    bundle = read_bundle(store, key)
    if bundle is None:
        return None
    facts = json.loads(bundle["facts"])
    return Ledger(schemas.decode(bundle["rows"], ROWS, store.locate(key)), facts["shot_keys"], facts["sizes"])
