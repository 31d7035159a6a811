"""From the stages' notes to the rows of the frames, repairs, shots and films logs."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from datetime import datetime
from itertools import pairwise
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reelwright.quality import schemas
from reelwright.quality.review import Review, review_shot, with_fading
from reelwright.repair import Repair


@dataclass(frozen=True)
class FilmRecord:
    """What a films row holds beside the sums over its shots."""

    film: str
    run_id: str
    status: Literal["done", "failed"]
    source: str
    finished_at: datetime
    error: str | None = None
    preset: str | None = None
    elapsed_seconds: float | None = None
    width: int | None = None
    height: int | None = None
    frame_rate: float | None = None
    duration_seconds: float | None = None


def measures_table(
    frames: Iterable[tuple[int, int, Mapping[str, float]]], repairs: Mapping[int, Sequence[Repair]] | None = None
) -> pa.Table:
    """A chunk's rows, from each frame's shot, its number in the film and its notes, and the repairs by frame."""
    rows = [
        {name: notes.get(name) for name in schemas.FRAME_MEASURES}
        | {name: _slice_column(notes, name) for name in schemas.SLICES}
        | {"shot": shot, "frame": frame, "repairs": [vars(repair) for repair in (repairs or {}).get(frame, ())]}
        for shot, frame, notes in frames
    ]
    return schemas.from_rows(rows, schemas.MEASURES)


def frames_table(film: str, run_id: str, chunks: Iterable[pa.Table]) -> pa.Table:
    """Join chunks' rows, or rows of an earlier frames table, into one film's log."""
    empty = schemas.MEASURES.empty_table().drop_columns("repairs")
    table = pa.concat_tables([empty, *(chunk.select(empty.schema.names) for chunk in chunks)]).sort_by("frame")
    return _of_run(table, film, run_id).select(schemas.FRAMES.names)


def repairs_table(film: str, run_id: str, rows: pa.Table) -> pa.Table:
    """One row for each repair in a film's measures, the riskiest first. An ID is the repair's frame and box."""
    lists = rows["repairs"].combine_chunks()
    table, frames = pa.Table.from_struct_array(lists.flatten()), pc.list_parent_indices(lists)
    for name in ("shot", "frame", "format_version"):
        table = table.append_column(name, rows[name].take(frames))
    parts = (table[name].cast(pa.string()) for name in ("frame", "left", "top", "width", "height"))
    table = _of_run(table.append_column("repair", pc.binary_join_element_wise(*parts, "-")), film, run_id)
    return table.sort_by([("risk", "descending")]).select(schemas.REPAIRS.names)


def _of_run(table: pa.Table, film: str, run_id: str) -> pa.Table:
    """The source's own numbers are filled in when the film is published."""
    for name, value in (("film", film), ("run_id", run_id), ("source_frame", None), ("timecode", None)):
        table = table.append_column(name, pa.repeat(pa.scalar(value, schemas.FRAMES.field(name).type), len(table)))
    return table


def shots_table(frames: pa.Table, undone: Sequence[range] = (), faded: bool = False) -> pa.Table:
    """One row for each shot of a frames table. A shot within `undone` needs no review.

    The longest of the others stands for a film that is `faded`.
    """
    numbers, shots = frames["frame"].to_numpy(), frames["shot"].to_numpy()
    measures = {name: frames[name].to_numpy() for name in schemas.FRAME_MEASURES}
    put_back = _within(numbers, undone)
    spans = list(pairwise([*np.flatnonzero(np.diff(shots, prepend=-1)).tolist(), len(shots)]))
    longest = max(spans, key=lambda span: (~put_back[slice(*span)]).sum(), default=None)
    rows = [
        {name: frames[name][start].as_py() for name in ("film", "run_id", "shot")}
        | _summarise(
            int(numbers[start]),
            {name: values[start:stop] for name, values in measures.items()},
            bool(put_back[start:stop].all()),
            faded and (start, stop) == longest,
        )
        for start, stop in spans
    ]
    return schemas.from_rows(rows, schemas.SHOTS)


def films_table(record: FilmRecord, shots: pa.Table | None = None) -> pa.Table:
    """The film's one row. A film that failed has no shots."""
    row = asdict(record)
    for name in ("source", "error"):  # a path on disk need not be UTF-8, and Parquet's text must
        row[name] = row[name] and row[name].encode(errors="replace").decode()
    if shots is not None:
        lengths = shots["frame_count"].to_numpy()
        row |= {name: _mean(shots[name].to_numpy(), lengths) for name in schemas.FILM_MEANS}
        row |= {
            "frame_count": int(lengths.sum()),
            "shot_count": len(shots),
            "review_count": pc.sum(shots["needs_review"]).as_py(),
        }
    return schemas.from_rows([row], schemas.FILMS)


def _summarise(first_frame: int, frames: Mapping[str, np.ndarray], undone: bool, faded: bool) -> dict[str, Any]:
    review = Review() if undone else review_shot(frames)
    review = with_fading(review, len(frames["psnr"]) // 2) if faded and not undone else review
    rough_before, rough_after = (_mean(frames[name]) for name in schemas.both_sides("roughness"))
    squared_change = _mean(10 ** (frames["psnr"].astype(float) / -10))
    return {
        **{name: _mean(frames[name]) for name in schemas.SHOT_MEANS},
        **{f"brightness_deviation_{side}": _deviation(frames[f"brightness_{side}"]) for side in ("before", "after")},
        "psnr": squared_change and -10 * np.log10(squared_change),
        "first_frame": first_frame,
        "frame_count": len(frames["repaired_fraction"]),
        "smoothness": (rough_before / rough_after) ** 0.5 if rough_before and rough_after else None,
        "largest_repair": float(np.nan_to_num(frames["repaired_fraction"]).max()),
        "review_score": review.score,
        "needs_review": review.needed,
        "review_cause": review.cause if review.needed else None,
        "review_reason": review.reason if review.needed else None,
        "review_frame": first_frame + review.offset,
        "undone": undone,
        "fingerprint": _fingerprint(first_frame, frames),
    }


def _fingerprint(first_frame: int, frames: Mapping[str, np.ndarray]) -> int:
    """Tells one result for a shot from another, so that a verdict outlives a run that left the shot as it was."""
    results = np.nan_to_num([frames[name] for name in ("brightness_after", "contrast_after", "repaired_fraction")])
    digest = hashlib.sha256(first_frame.to_bytes(8, "little") + results.astype("<f4").tobytes()).digest()
    return int.from_bytes(digest[:6], "little")  # 48 bits stay exact in JavaScript


def _slice_column(notes: Mapping[str, float], name: str) -> bytes | None:
    if f"{name}_0" not in notes:
        return None
    units = np.array([notes[f"{name}_{row}"] for row in range(schemas.SLICE_ROWS)], np.float32)
    return np.rint(np.nan_to_num(units).clip(0, 1) * 255).astype(np.uint8).tobytes()


def _within(frames: np.ndarray, spans: Sequence[range]) -> np.ndarray:
    inside = np.zeros(len(frames), bool)
    for span in spans:
        inside |= (frames >= span.start) & (frames < span.stop)
    return inside


def _mean(values: np.ndarray, weights: np.ndarray | None = None) -> float | None:
    known = np.isfinite(values)
    return (
        float(np.average(values[known], weights=None if weights is None else weights[known])) if known.any() else None
    )


def _deviation(values: np.ndarray) -> float | None:
    known = values[np.isfinite(values)]
    return float(known.std()) if len(known) else None
