"""The Parquet logs: their columns, their format version, and how they become bytes."""

from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from reelwright.errors import StoreError

FORMAT_VERSION = 1
# Enough to show flicker that differs from top to bottom, at 64 bytes a frame before compression.
SLICE_ROWS = 32
# A reader of one shot's frames skips the row groups of the rest of the film.
ROW_GROUP_ROWS = 16_384

GAUGED = ("brightness", "contrast", "flicker", "ofe1", "roughness")
"""What is measured of each frame both before and after."""
STAGE_NOTES = (
    "repaired_fraction",
    "unfollowed_fraction",
    "doubtful_fraction",
    "risky_fraction",
    "scratch_fraction",
    "flicker_correction",
    "scratches_left",
    "concealed",
    "visible_repairs",
    "marks_repaired",
    "marks_left",
    "recurring_repairs",
    "splice",
    "bump",
    "firelight",
)
"""What the stages report of each frame. A stage that is off reports nothing, and its columns are null."""
WEAVE = ("weave_x", "weave_y", "weave_angle")
LIKENESS = ("psnr", "ssim")
"""Of the result against its source."""


def both_sides(*measures: str) -> tuple[str, ...]:
    return tuple(f"{measure}_{side}" for measure in measures for side in ("before", "after"))


FRAME_MEASURES = (*both_sides(*GAUGED), *STAGE_NOTES, *WEAVE, *LIKENESS)
SHOT_MEANS = (*both_sides("brightness", "contrast", "flicker", "ofe1"), *STAGE_NOTES, "ssim")
FILM_MEANS = (*both_sides("flicker", "ofe1"), "repaired_fraction", "doubtful_fraction", "scratch_fraction")
SLICES = both_sides("slice")


def _floats(*names: str) -> list[tuple[str, pa.DataType]]:
    return [(name, pa.float32()) for name in names]


def _log(*columns: tuple[str, pa.DataType]) -> pa.Schema:
    return pa.schema([("film", pa.string()), ("run_id", pa.string()), *columns, ("format_version", pa.int32())])


_SOURCE = [("source_frame", pa.int64()), ("timecode", pa.string())]
_REPAIR = [
    *((name, pa.int32()) for name in ("left", "top", "width", "height", "pixels")),
    ("risk", pa.float32()),
    ("kind", pa.string()),
]

MEASURES = pa.schema(
    [
        ("shot", pa.int32()),
        ("frame", pa.int32()),
        *_floats(*FRAME_MEASURES),
        *((name, pa.binary()) for name in SLICES),
        ("repairs", pa.list_(pa.struct(_REPAIR))),
        ("format_version", pa.int32()),
    ]
)
"""A chunk's frame rows, before they belong to a run."""

FRAMES = _log(
    *((column.name, column.type) for column in MEASURES if column.name not in ("repairs", "format_version")), *_SOURCE
)

REPAIRS = _log(("repair", pa.string()), ("shot", pa.int32()), ("frame", pa.int32()), *_REPAIR, *_SOURCE)

SHOTS = _log(
    ("shot", pa.int32()),
    ("first_frame", pa.int32()),
    ("frame_count", pa.int32()),
    *_floats(*SHOT_MEANS, *both_sides("brightness_deviation"), "psnr", "smoothness", "largest_repair", "review_score"),
    ("needs_review", pa.bool_()),
    ("review_cause", pa.string()),
    ("review_reason", pa.string()),
    ("review_frame", pa.int32()),
    ("undone", pa.bool_()),
    ("fingerprint", pa.int64()),
    *_SOURCE,
)

FILMS = _log(
    ("status", pa.string()),
    ("error", pa.string()),
    ("source", pa.string()),
    ("preset", pa.string()),
    ("finished_at", pa.timestamp("ms", "UTC")),
    ("elapsed_seconds", pa.float64()),
    ("width", pa.int32()),
    ("height", pa.int32()),
    ("frame_rate", pa.float64()),
    ("frame_count", pa.int32()),
    ("duration_seconds", pa.float64()),
    ("shot_count", pa.int32()),
    ("review_count", pa.int32()),
    *_floats(*FILM_MEANS),
    *_SOURCE,
)

VERDICTS = _log(
    ("shot", pa.int32()),
    ("first_frame", pa.int32()),
    ("frame_count", pa.int32()),
    ("fingerprint", pa.int64()),
    ("verdict", pa.string()),
    ("decided_at", pa.timestamp("ms", "UTC")),
)


def from_rows(rows: Sequence[Mapping[str, Any]], schema: pa.Schema) -> pa.Table:
    """Columns that a row lacks are null."""
    return pa.Table.from_pylist([{**row, "format_version": FORMAT_VERSION} for row in rows], schema)


def encode(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, compression="zstd", row_group_size=ROW_GROUP_ROWS, store_schema=False)
    return sink.getvalue().to_pybytes()


def read_table(data: bytes) -> pa.Table:
    return pq.ParquetFile(pa.BufferReader(data)).read(use_threads=False)


def decode(data: bytes, schema: pa.Schema, name: str) -> pa.Table:
    """Read a log as `schema`. `name` says which file it is in an error."""
    try:
        return _conform(read_table(data), schema, name)
    except (pa.ArrowException, OSError) as error:
        raise StoreError(f"{name} is damaged ({error}). Restore its film again to replace it.") from error


def _conform(table: pa.Table, schema: pa.Schema, name: str) -> pa.Table:
    """Refuse a newer format, and fill with nulls the columns that were added since the table was written."""
    present = set(table.column_names)
    if "format_version" not in present:
        raise StoreError(f"{name} is not a Reelwright log. Move it out of this folder.")
    version = (table["format_version"][0].as_py() or 0) if len(table) else FORMAT_VERSION
    if version > FORMAT_VERSION:
        raise StoreError(f"{name} has format {version}, and this Reelwright reads {FORMAT_VERSION}. Upgrade it.")
    if table.schema.equals(schema):
        return table
    columns = [table[field.name] if field.name in present else pa.nulls(len(table), field.type) for field in schema]
    return pa.table(columns, schema.names).cast(schema)
