"""From an output's ledger to its logs and thumbnails."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime

import numpy as np
import pyarrow as pa

from reelwright.errors import StoreError
from reelwright.job.plan.output import Plan
from reelwright.job.records.ledger import read_ledger
from reelwright.job.records.thumbnails import pack_thumbnails
from reelwright.quality import logs, schemas
from reelwright.store.layout import Table
from reelwright.store.manifest import Manifest, ShotRecord
from reelwright.viewing.judging import LOOKS_FADED


@dataclass(frozen=True)
class OutputLogs:
    rows: pa.Table
    """For the ledger."""
    shots: tuple[ShotRecord, ...]
    """With their fingerprints."""
    files: dict[str, bytes]


def output_logs(plan: Plan, rows: pa.Table, earlier: Manifest | None, started: datetime, now: datetime) -> OutputLogs:
    job, layout = plan.job, plan.layout
    earlier = earlier if earlier and earlier.source.sha256 == plan.original.sha256 else None
    # Frames that were restored earlier may since have had a cut added before them.
    numbers = np.repeat(np.arange(len(plan.shots), dtype=np.int32), [shot.frame_count for shot in plan.shots])
    rows = _with_column(rows, "shot", numbers)
    rows = _with_dirt_put_back(rows, plan) if earlier and plan.kind == "master" else rows
    frames = logs.frames_table(job.film, job.options.run_id, [rows])
    if plan.kind != "master":
        named = frames.append_column("copy", pa.repeat(layout.film, len(frames)))
        return OutputLogs(rows, plan.shots, {layout.metrics("derived"): schemas.encode(plan.numbering.labelled(named))})
    shots = logs.shots_table(frames, [shot.frames for shot in plan.shots if shot.undone], LOOKS_FADED in plan.notices)
    # A shot that stays, but for its boxes, keeps its fingerprint, and so its verdict.
    records = tuple(
        shot.model_copy(update={"fingerprint": shot.fingerprint or new})
        for shot, new in zip(plan.shots, shots["fingerprint"].to_pylist(), strict=True)
    )
    shots = _with_column(shots, "fingerprint", [shot.fingerprint for shot in records])
    files = {layout.thumbnails: pack_thumbnails(rows["thumbnail"].drop_null().to_pylist())}
    if not job.home:
        film = logs.films_table(_film_record(plan, earlier, started, now), shots)
        repairs = logs.repairs_table(job.film, job.options.run_id, rows)
        tables: dict[Table, pa.Table] = {"frames": frames, "repairs": repairs, "shots": shots, "films": film}
        files |= {
            layout.metrics(name): schemas.encode(plan.numbering.labelled(table)) for name, table in tables.items()
        }
    return OutputLogs(rows, records, files)


def _film_record(plan: Plan, earlier: Manifest | None, started: datetime, now: datetime) -> logs.FilmRecord:
    """A film that is only changed in part keeps the time and the speed of the run that restored it."""
    job, info, key = plan.job, plan.info, plan.layout.metrics("films")
    finished, elapsed = now, (now - started).total_seconds()
    if earlier and (
        job.options.decisions_only or {shot.key for shot in earlier.shots} & {shot.key for shot in plan.shots}
    ):
        with suppress(StoreError, ValueError):
            (row,) = schemas.decode(job.dest.read(key)[0], schemas.FILMS, key).to_pylist()
            finished, elapsed = row["finished_at"], row["elapsed_seconds"]
    return logs.FilmRecord(
        film=job.film,
        run_id=job.options.run_id,
        status="done",
        source=plan.original.url,
        finished_at=finished,
        preset=job.options.preset,
        elapsed_seconds=elapsed,
        width=info.width,
        height=info.height,
        frame_rate=float(info.rate),
        duration_seconds=info.duration,
    )


def _with_dirt_put_back(rows: pa.Table, plan: Plan) -> pa.Table:
    """Nothing looks for dirt in an undone shot. What was found there before is now left."""
    undone = [shot.frames for shot in plan.shots if shot.undone]
    ledger = read_ledger(plan.job.dest, plan.layout.ledger) if undone else None
    if not ledger or len(ledger.rows) != len(rows):
        return rows
    repaired, doubtful = (ledger.rows[name].to_numpy() for name in ("repaired_fraction", "doubtful_fraction"))
    left = rows["doubtful_fraction"].to_numpy().copy()
    for frames in (slice(span.start, span.stop) for span in undone):
        left[frames] = doubtful[frames] + np.nan_to_num(repaired[frames])
    return _with_column(rows, "doubtful_fraction", left)


def _with_column(table: pa.Table, name: str, values: np.ndarray | list) -> pa.Table:
    column = pa.array(values, table.schema.field(name).type, from_pandas=True)  # NaN stands for null
    return table.set_column(table.schema.get_field_index(name), name, column)
