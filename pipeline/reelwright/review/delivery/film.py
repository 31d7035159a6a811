"""One film's delivery. The same steps serve threads and a cluster."""

import posixpath
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from fractions import Fraction
from typing import Any

from reelwright.edl import write_edl
from reelwright.errors import FilmError, ReelwrightError
from reelwright.job.records.checksums import parse_checksums
from reelwright.job.records.decisions import verdict_rows
from reelwright.job.records.fixity import digest
from reelwright.job.records.names import stem_of
from reelwright.job.records.sources import source_of
from reelwright.job.runner import Task
from reelwright.media import Output, OutputSettings, Segment, plan_output
from reelwright.numbering import Numbering
from reelwright.quality import schemas
from reelwright.review.decisions import pending
from reelwright.review.delivery.pictures import (
    EncodeTask,
    FrameNames,
    JoinTask,
    MaskTask,
    OpenTask,
    PlaceTask,
    Published,
)
from reelwright.review.delivery.premis import write_premis
from reelwright.review.delivery.receipts import Format, Item, Picture, Shelf
from reelwright.store.base import Store
from reelwright.store.layout import WORK, Layout
from reelwright.store.manifest import Manifest

# Frames in one task. The number is fixed because H.264's pictures depend on where its pieces begin.
RANGE_FRAMES = 240

Run = Callable[[Sequence[Task[Any]]], list[Any]]


@dataclass(frozen=True)
class Delivered:
    film: str
    made: tuple[str, ...] = ()
    current: tuple[str, ...] = ()
    """What an earlier delivery made of the same master."""
    notices: tuple[str, ...] = ()
    fault: str | None = None


def deliver_film(dest: Store, master: Manifest, shelf: Shelf, formats: Sequence[Format], run: Run) -> Delivered:
    """A fault of the film is its result, and is never raised."""
    try:
        return _Delivery(dest, master, shelf, run).make(list(dict.fromkeys(formats)))
    except ReelwrightError as error:
        return Delivered(master.film, fault=str(error))


class _Delivery:
    def __init__(self, dest: Store, master: Manifest, shelf: Shelf, run: Run) -> None:
        self._dest, self._master, self._shelf, self._run = dest, master, shelf, run
        self._layout, self._notices = Layout(master.film), list[str]()
        self._content = digest(master.run_id, master.checksums_sha256)
        frames = range(master.video.frame_count)
        self._ranges = [frames[start : start + RANGE_FRAMES] for start in frames[::RANGE_FRAMES]]
        self._names = _source_names(master)

    def make(self, formats: list[Format]) -> Delivered:
        master, shelf = self._master, self._shelf
        verdicts = self._approve()
        items = shelf.claim(master, formats, self._content)
        due = {format: items[format].key for format in formats if not items[format].made_from or format == "premis"}
        for key in due.values():
            shelf.store.discard_unfinished(key)

        def finished(*made: Format) -> None:
            for format in made:
                key, now = due[format], datetime.now(UTC)
                items[format] = Item(key=key, made_from=self._content, made=now, size=shelf.size(key))
            shelf.record(master, items)

        pictures: dict[Picture, str] = {
            format: key for format, key in due.items() if format not in ("masks", "edl", "premis")
        }
        opened = self._open(master.film) if pictures or "edl" in due else None
        if opened and "edl" in due:
            shelf.store.write(due["edl"], self._edl(opened))
            finished("edl")
        if opened and pictures:
            self._pictures(opened, pictures)
            finished(*pictures)
        if "masks" in due:
            self._masks(due["masks"])
            finished("masks")
        current = {format: item for format, item in items.items() if item.made_from == self._content}
        if "premis" in due:
            described: dict[Format, Item] = {format: item for format, item in current.items() if format != "premis"}
            shelf.store.write(due["premis"], write_premis(master, described, verdicts))
            finished("premis")
        for format in items.keys() - current.keys() - due.keys():
            self._notices.append(f"{items[format].key} is of an earlier master; deliver {format} again, or delete it")
        kept = tuple(items[format].key for format in formats if format not in due)
        return Delivered(master.film, tuple(due.values()), kept, tuple(dict.fromkeys(self._notices)))

    def _approve(self) -> list[dict[str, Any]]:
        """The verdicts on the master's shots. What a reviewer has rejected is never delivered."""
        dest, key = self._dest, self._layout.metrics("shots")
        shots = schemas.decode(dest.read(key)[0], schemas.SHOTS, dest.locate(key)).to_pylist()
        standing = {shot["fingerprint"]: shot for shot in shots if not shot["undone"]}
        verdicts = [row for row in verdict_rows(dest, self._master.film) if row["fingerprint"] in standing]
        if pending(dest, self._master.film) or any(row["verdict"] == "rejected" for row in verdicts):
            raise FilmError("its master lacks what was decided in review; run `reelwright undo DEST --rejected` first")
        judged = {row["fingerprint"] for row in verdicts}
        if waiting := sum(shot["needs_review"] for fingerprint, shot in standing.items() if fingerprint not in judged):
            self._notices.append(f"the review queue still holds {waiting} of its shots")
        return verdicts

    def _open(self, key: str) -> Published:
        video = self._master.video
        [opened] = self._run([OpenTask(self._dest, key, video.frame_rate)])
        if opened.info.count != video.frame_count:
            raise opened.source.fault(
                f"it has {opened.info.count} of {video.frame_count} frames; run `reelwright verify`"
            )
        return opened

    def _pictures(self, master: Published, keys: Mapping[Picture, str]) -> None:
        store, work = self._shelf.store, f"{WORK}/deliveries/{self._layout.slug}"
        settings = OutputSettings(access_crf=self._master.settings["output"]["access_crf"])
        outputs = {key: plan_output(format, master.info, settings) for format, key in keys.items()}
        checksums = parse_checksums(self._dest.read(self._layout.checksums)[0])
        if len(checksums) != master.info.count:
            raise FilmError(f"{self._dest.locate(self._layout.checksums)} is damaged; run `reelwright verify`")
        try:
            segments = self._run(
                [
                    EncodeTask(
                        master.part(frames),
                        frames,
                        checksums[frames.start : frames.stop],
                        store,
                        {f"{work}/{uuid.uuid4().hex}": output for output in outputs.values()},
                    )
                    for frames in self._ranges
                ]
            )
            joins = zip(outputs.items(), zip(*segments, strict=True), strict=True)
            joined = self._run([self._join_task(master, own, output, key) for (key, output), own in joins])
        finally:
            store.discard_unfinished(work)
            store.delete([entry.key for entry in store.list(work)])
        for (key, output), result in zip(outputs.items(), joined, strict=True):
            self._notices += [f"{key}: {notice}" for notice in (*output.notices, *result.notices)]
        if self._master.video.format.startswith("prores"):
            self._notices.append("its master is ProRes, so these pictures are a second generation")

    def _join_task(self, master: Published, segments: Sequence[Segment], output: Output, key: str) -> JoinTask:
        folders = [] if output.suffix else segments
        placed = self._run([PlaceTask(master.part(each.frames), each, output, key, self._names) for each in folders])
        return JoinTask(master, segments, output, key, {name: sizes[name] for sizes in placed for name in sizes})

    def _masks(self, folder: str) -> None:
        mask, store = self._open(self._layout.mask), self._shelf.store
        names = self._names or FrameNames(f"{posixpath.basename(stem_of(self._master.film))}_")
        clock = plan_output("tiff", mask.info)
        self._run([MaskTask(mask.part(frames), frames, store, folder, names, clock) for frames in self._ranges])

    def _edl(self, opened: Published) -> bytes:
        master, first = self._master, self._names.first if self._names else 0
        timecode = Numbering.of(opened.source, opened.info).first_timecode
        numbering = Numbering(master.video.frame_count, Fraction(master.video.frame_rate), first, timecode)
        return write_edl(posixpath.basename(stem_of(master.film)), [shot.frames for shot in master.shots], numbering)


def _source_names(master: Manifest) -> FrameNames | None:
    """Frames made from frames keep their names. A manifest of format 1 lacks those, but the source may be there."""
    source = master.source
    if source.sequence and source.first_name and source.first_number is not None:
        return FrameNames.like(source.first_name, source.first_number)
    with suppress(ReelwrightError):
        if source.sequence and (found := source_of(master)):
            return FrameNames.like(posixpath.basename(found.files[0].key), found.numbers[0])
    return None
