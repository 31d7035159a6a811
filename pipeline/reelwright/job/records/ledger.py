"""What is recorded of each finished frame: its checksums and measures. Chunks and published films both have one."""

import json
from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa

from reelwright.job.records.bundle import pack_bundle, read_bundle
from reelwright.quality import schemas
from reelwright.store.base import Store
from reelwright.store.manifest import Box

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
    boxes: Sequence[Box] = ()
    """The decisions that a published film's frames have."""

    def to_bytes(self) -> bytes:
        boxes = [box.model_dump() for box in self.boxes]
        facts = json.dumps({"shot_keys": self.shot_keys, "sizes": self.sizes, "boxes": boxes}).encode()
        return pack_bundle({"rows": schemas.encode(self.rows), "facts": facts})


def read_ledger(store: Store, key: str) -> Ledger | None:
    bundle = read_bundle(store, key)
    if bundle is None:
        return None
    facts = json.loads(bundle["facts"])
    rows, boxes = schemas.decode(bundle["rows"], ROWS, store.locate(key)), facts.get("boxes", ())
    return Ledger(rows, facts["shot_keys"], facts["sizes"], [Box(**box) for box in boxes])
