"""What people have decided about a film. It holds for every format, setting and release.

`film` is always the film's first master, `Manifest.first_master`.
"""

import random
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from reelwright.errors import StoreError
from reelwright.job.records.spans import merged, shared, without
from reelwright.quality import schemas
from reelwright.store.base import ABSENT, ConflictError, MissingError, Store
from reelwright.store.layout import Layout
from reelwright.store.manifest import Box, Document, Manifest, ShotRecord, read_manifest

# Several people may decide on one film at the same moment.
WRITE_ATTEMPTS = 20
RETRY_SECONDS = 0.05


class _OfSource(Document):
    source_sha256: str
    """The numbers mean nothing for another source."""


class UndoneFrames(_OfSource):
    ranges: tuple[tuple[int, int], ...] = ()
    """Each from its first frame up to, and without, its second."""


class Boxes(_OfSource):
    film: str = ""
    boxes: tuple[Box, ...] = ()


Stored = TypeVar("Stored", bound=_OfSource)


@dataclass(frozen=True)
class Decisions:
    undone: tuple[range, ...] = ()
    """The frames that keep the source's pixels: in order, and with a gap between any two."""
    boxes: tuple[Box, ...] = ()
    """In the order of their IDs."""

    @classmethod
    def applied_in(cls, manifest: Manifest) -> "Decisions":
        return cls(merged(shot.frames for shot in manifest.shots if shot.undone), manifest.boxes)

    def __bool__(self) -> bool:
        return bool(self.undone or self.boxes)


def read_decisions(store: Store, film: str, source_sha256: str) -> Decisions:
    undone, _ = _load(UndoneFrames, store, Layout(film).undone, source_sha256)
    boxes, _ = _load(Boxes, store, Layout(film).boxes, source_sha256)
    return Decisions(merged(range(*edges) for edges in undone.ranges), boxes.boxes)


def decisions_in_force(store: Store, film: str) -> Decisions:
    """An undo that was never carried out is taken back if its shot has been accepted since."""
    manifest = read_manifest(store, film)
    if not manifest:
        return Decisions()
    decisions = read_decisions(store, film, manifest.source.sha256)
    if waiting := without(decisions.undone, Decisions.applied_in(manifest).undone):
        overruled = shared(waiting, (shot.frames for shot in accepted_shots(store, manifest)))
        change_undone(store, film, manifest.source.sha256, remove=overruled)
        return replace(decisions, undone=without(decisions.undone, overruled))
    return decisions


def change_undone(
    store: Store, film: str, source_sha256: str, add: Iterable[range] = (), remove: Iterable[range] = ()
) -> None:
    add, remove = list(add), list(remove)

    def changed(earlier: UndoneFrames) -> UndoneFrames:
        spans = without([*(range(*edges) for edges in earlier.ranges), *add], remove)
        return earlier.model_copy(update={"ranges": tuple((span.start, span.stop) for span in spans)})

    _change(UndoneFrames, store, Layout(film).undone, source_sha256, changed)


def change_boxes(
    store: Store, film: str, source_sha256: str, add: Iterable[Box] = (), remove: Iterable[str] = ()
) -> None:
    add, remove = list(add), set(remove)

    def changed(earlier: Boxes) -> Boxes:
        by_id = {box.id: box for box in (*earlier.boxes, *add) if box.id not in remove}
        return earlier.model_copy(update={"film": film, "boxes": tuple(by_id[each] for each in sorted(by_id))})

    _change(Boxes, store, Layout(film).boxes, source_sha256, changed)


def verdict_rows(store: Store, film: str) -> list[dict[str, Any]]:
    key = Layout(film).metrics("verdicts")
    try:
        return schemas.decode(store.read(key)[0], schemas.VERDICTS, store.locate(key)).to_pylist()
    except MissingError:
        return []


def accepted_shots(store: Store, manifest: Manifest) -> list[ShotRecord]:
    """The shots of this master that a reviewer has accepted as they are."""
    rows = [row for row in verdict_rows(store, manifest.first_master) if row["verdict"] == "accepted"]
    fingerprints = {row["fingerprint"] for row in rows}
    spans = {(row["first_frame"], row["frame_count"]) for row in rows}
    known = shot_fingerprints(store, manifest)
    return [
        shot
        for shot in manifest.shots
        # Where the result that was judged cannot be told, keeping the shot is the lesser harm.
        if (known[shot.key] in fingerprints if shot.key in known else (shot.first_frame, shot.frame_count) in spans)
    ]


def shot_fingerprints(store: Store, manifest: Manifest) -> dict[str, int]:
    """By the shots' keys. A manifest of format 1 has none, but the log that was written with it has."""
    known = {shot.key: shot.fingerprint for shot in manifest.shots if shot.fingerprint is not None}
    if known:
        return known
    key = Layout(manifest.film).metrics("shots")
    with suppress(StoreError):
        rows = schemas.decode(store.read(key)[0], schemas.SHOTS, key).to_pylist()
        logged = {row["first_frame"]: row["fingerprint"] for row in rows if row["run_id"] == manifest.run_id}
        known = {shot.key: logged[shot.first_frame] for shot in manifest.shots if shot.first_frame in logged}
    return known


def _load(model: type[Stored], store: Store, key: str, source_sha256: str) -> tuple[Stored, str]:
    found, version = model.load(store, key) or (None, ABSENT)
    return found if found and found.source_sha256 == source_sha256 else model(source_sha256=source_sha256), version


def _change(
    model: type[Stored], store: Store, key: str, source_sha256: str, changed: Callable[[Stored], Stored]
) -> None:
    for attempts_left in reversed(range(WRITE_ATTEMPTS)):
        earlier, version = _load(model, store, key, source_sha256)
        if (now := changed(earlier)) == earlier:
            return
        try:
            store.write(key, now.to_bytes(), version)
            return
        except ConflictError:
            if not attempts_left:
                raise
            time.sleep(random.uniform(0, RETRY_SECONDS))
