"""Stores what a reviewer decides about a film. That is quick; `undo.apply_decisions` then changes the masters."""

from collections.abc import Collection, Sequence
from typing import Literal

import pyarrow.compute as pc

from reelwright.errors import UsageError
from reelwright.job.records import decisions
from reelwright.job.records.decisions import Boxes, Decisions, change_boxes, change_undone
from reelwright.job.records.spans import overlap
from reelwright.quality import schemas
from reelwright.review.verdicts import record_verdict
from reelwright.store.base import MissingError, Store
from reelwright.store.layout import DECISIONS, Layout
from reelwright.store.manifest import Box, Manifest, read_manifest


def read_decisions(dest: Store, film: str) -> Decisions:
    return _stored(dest, _master(dest, film))


def pending(dest: Store, film: str) -> bool:
    """Whether the master lacks a decision, or has one that was withdrawn."""
    master = _master(dest, film)
    return _stored(dest, master) != Decisions.applied_in(master)


def films_with_decisions(dest: Store) -> list[str]:
    """Those that have, or had, a box or a rejected repair."""
    keys = [entry.key for entry in dest.list(DECISIONS) if entry.key.endswith(".json") and "/." not in entry.key]
    return sorted(found[0].film for key in keys if (found := Boxes.load(dest, key)))


def reject_repairs(dest: Store, film: str, ids: Collection[str]) -> None:
    master = _master(dest, film)
    change_boxes(dest, master.first_master, master.source.sha256, add=repair_boxes(dest, master, ids))


def repair_boxes(dest: Store, master: Manifest, ids: Collection[str]) -> list[Box]:
    """For those of the repairs that are not rejected already."""
    wanted = set(ids) - {box.id for box in _stored(dest, master).boxes}
    if not wanted:
        return []
    key = Layout(master.first_master).metrics("repairs")
    try:
        table = schemas.decode(dest.read(key)[0], schemas.REPAIRS, dest.locate(key))
    except MissingError:
        raise UsageError(
            f"{master.film} has no log of repairs; undo a whole shot, or restore it with --replace."
        ) from None
    rows = table.filter(pc.field("repair").isin(wanted)).to_pylist()
    found = [box for box in master.boxes if box.id in wanted]  # withdrawn, but still without its repair
    for row in rows:
        place = {name: row[name] for name in ("left", "top", "width", "height")}
        found.append(Box(id=row["repair"], kind="rejected", first_frame=row["frame"], frame_count=1, **place))
    if unknown := wanted - {box.id for box in found}:
        raise UsageError(
            f"{master.film} has no repair {min(unknown)}; the dashboard and {dest.locate(key)} have their IDs."
        )
    return found


def add_box(
    dest: Store,
    film: str,
    kind: Literal["protected", "forced"],
    frames: range,
    left: int,
    top: int,
    width: int,
    height: int,
) -> Box:
    """`protected` keeps repairs out of the box, which is still deflickered. `forced` has it filled."""
    master = _master(dest, film)
    video = master.video
    frames = overlap(frames, range(video.frame_count))
    columns, rows = (
        overlap(range(left, left + width), range(video.width)),
        overlap(range(top, top + height), range(video.height)),
    )
    if not (frames and columns and rows):
        raise UsageError(
            f"The box lies outside {film}, which has {video.frame_count} frames of {video.width}×{video.height}."
        )
    place = {"left": columns.start, "top": rows.start, "width": len(columns), "height": len(rows)}
    name = "-".join(map(str, (kind, frames.start, frames[-1], *place.values())))
    box = Box(id=name, kind=kind, first_frame=frames.start, frame_count=len(frames), **place)
    change_boxes(dest, master.first_master, master.source.sha256, add=[box])
    return box


def withdraw(dest: Store, film: str, ids: Collection[str] = (), shots: Sequence[int] = ()) -> None:
    """Takes back boxes and rejected repairs by their `ids`, and the undoing of `shots`."""
    master = _master(dest, film)
    home, spans = master.first_master, shot_frames(master, shots)
    if unknown := set(ids) - {box.id for box in (*_stored(dest, master).boxes, *master.boxes)}:
        raise UsageError(f"{film} has no rejected repair and no box {min(unknown)}.")
    change_boxes(dest, home, master.source.sha256, remove=ids)
    change_undone(dest, home, master.source.sha256, remove=spans)
    # The shot comes back as it was, and its old rejection would have it undone again.
    for row in decisions.verdict_rows(dest, home) if spans else ():
        frames = range(row["first_frame"], row["first_frame"] + row["frame_count"])
        if row["verdict"] == "rejected" and any(overlap(frames, span) for span in spans):
            record_verdict(dest, row, None)


def shot_frames(master: Manifest, shots: Sequence[int]) -> list[range]:
    for shot in shots:
        if not 0 <= shot < len(master.shots):
            raise UsageError(f"{master.film} has no shot {shot}; its shots are 0 to {len(master.shots) - 1}.")
    return [master.shots[shot].frames for shot in shots]


def _stored(dest: Store, master: Manifest) -> Decisions:
    return decisions.read_decisions(dest, master.first_master, master.source.sha256)


def _master(dest: Store, film: str) -> Manifest:
    manifest = read_manifest(dest, film)
    if not manifest or manifest.kind != "master":
        raise UsageError(f"{dest.url} has no published master {film}.")
    return manifest
