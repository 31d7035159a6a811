"""Writes an output's logs and records, and then the manifest that publishes it."""

import hashlib
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from typing import Any

import av
import cv2
import numpy as np
import pyarrow as pa

from reelwright.job.discovery import naming
from reelwright.job.plan.output import Plan
from reelwright.job.plan.recipe import METHOD_VERSION
from reelwright.job.records.catalogue import Catalogue
from reelwright.job.records.checksums import format_checksums
from reelwright.job.records.ledger import Ledger
from reelwright.job.records.sources import confirm_unchanged
from reelwright.job.records.thumbnails import pack_thumbnails
from reelwright.job.runner import Worker
from reelwright.job.steps.joining import Written, gather_rows
from reelwright.media import FrameIndex, layout_name
from reelwright.quality import logs, schemas
from reelwright.store.base import ABSENT
from reelwright.store.lease import Claim
from reelwright.store.manifest import ChunkRecord, Manifest, Timestamps, VideoRecord

# Frames: rounding any broadcast or film rate to milliseconds repeats sooner than this.
LONGEST_CYCLE = 256

Stored = tuple[Manifest, str]
"""A manifest and its version in the store."""


@dataclass(frozen=True)
class PublishTask:
    plan: Plan
    written: Written
    replaces: Stored | None
    claim: Claim
    started: datetime

    def __call__(self, worker: Worker) -> Manifest:
        plan, dest, layout = self.plan, self.plan.job.dest, self.plan.layout
        current = Manifest.load(dest, layout.manifest)
        if current and current[0].run_id == plan.job.options.run_id and current[0].published >= self.started:
            return current[0]  # this very task, on a worker that died before it could say so
        rows = _numbered(gather_rows(plan), plan)
        checksums = format_checksums(layout_name(plan.output.video.format), rows["md5"].to_pylist())
        now = datetime.now(UTC)
        files = {layout.checksums: checksums, **self._logs(rows, now)}
        confirm_unchanged(plan.job.source)
        self.claim.confirm()
        for key, data in files.items():
            dest.write(key, data)
            worker.on_frames(0)
        Ledger(rows, [shot.key for shot in plan.shots]).write(dest, layout.ledger)
        self._remove_stale_files()
        manifest = self._manifest(hashlib.sha256(checksums).hexdigest(), now)
        self.claim.confirm()
        dest.write(layout.manifest, manifest.to_bytes(), self.replaces[1] if self.replaces else ABSENT)
        return manifest

    def _logs(self, rows: pa.Table, now: datetime) -> dict[str, bytes]:
        plan, layout, info = self.plan, self.plan.layout, self.plan.info
        frames = logs.frames_table(plan.job.film, plan.job.options.run_id, [rows])
        if plan.kind != "master":
            named = frames.append_column("copy", pa.repeat(layout.film, len(frames)))
            return {layout.metrics("derived"): schemas.encode(named)}
        shots = logs.shots_table(frames, [shot.frames for shot in plan.shots if shot.undone])
        film = logs.FilmRecord(
            film=layout.film,
            run_id=plan.job.options.run_id,
            status="done",
            source=plan.original.url,
            finished_at=now,
            preset=plan.job.options.preset,
            elapsed_seconds=(now - self.started).total_seconds(),
            width=info.width,
            height=info.height,
            frame_rate=float(info.rate),
            duration_seconds=info.duration,
        )
        return {
            layout.thumbnails: pack_thumbnails(rows["thumbnail"].drop_null().to_pylist()),
            layout.metrics("frames"): schemas.encode(frames),
            layout.metrics("shots"): schemas.encode(shots),
            layout.metrics("films"): schemas.encode(logs.films_table(film, shots)),
        }

    def _remove_stale_files(self) -> None:
        dest, layout = self.plan.job.dest, self.plan.layout
        if not self.replaces:
            return
        stale = [entry.key for entry in dest.list(layout.previews)]
        if not self.plan.output.suffix:
            earlier = naming.own_files(layout.film, self.replaces[0].video.format, Catalogue(dest))
            stale += {entry.key for entry in earlier} - set(self.written.joined.keys)
        dest.delete(stale)

    def _manifest(self, checksums_sha256: str, now: datetime) -> Manifest:
        plan, stored = self.plan, self.plan.output.video
        return Manifest(
            film=plan.layout.film,
            kind=plan.kind,
            derived_from=None if plan.kind == "master" else plan.job.film,
            run_id=plan.job.options.run_id,
            published=now,
            video=VideoRecord(
                format=plan.output.kind,
                width=stored.width,
                height=stored.height,
                frame_count=plan.info.count,
                frame_rate=str(stored.rate),
                size=self.written.joined.size,
                sha256=self.written.sha256,
            ),
            timestamps=_timestamps(plan.info.index),
            software=_software(),
            weights=plan.weights,
            checksums_sha256=checksums_sha256,
            notices=tuple(dict.fromkeys((*plan.notices, *self.written.joined.notices))),
            shots=plan.shots,
            chunks=tuple(
                ChunkRecord(first_frame=piece.frames.start, frame_count=len(piece.frames), key=piece.key)
                for piece in plan.pieces
            ),
            **ingredients(plan),
        )


def ingredients(plan: Plan) -> dict[str, Any]:
    """The fields of a manifest that may change while every pixel stays the same."""
    options = plan.job.options
    return {
        "recipe": plan.recipe.keys[plan.kind],
        "source": plan.original,
        "preset": options.preset,
        "settings": options.settings.model_dump(mode="json", exclude={"cluster"}),
        "frame_rate_option": str(options.frame_rate) if options.frame_rate else None,
        "film_file": plan.recipe.film_file,
    }


def _numbered(rows: pa.Table, plan: Plan) -> pa.Table:
    """Frames that were restored earlier may since have had a cut added before them."""
    shots = np.repeat(np.arange(len(plan.shots), dtype=np.int32), [shot.frame_count for shot in plan.shots])
    return rows.set_column(rows.schema.get_field_index("shot"), "shot", pa.array(shots))


def _timestamps(index: FrameIndex) -> Timestamps:
    """A steady rate that the container has rounded gives a short cycle of steps, such as 42, 41, 42."""
    steps = np.diff(index.timestamps)
    periods = range(1, min(len(steps), LONGEST_CYCLE))
    period = next((period for period in periods if np.array_equal(steps[period:], steps[:-period])), len(steps))
    return Timestamps(time_base=str(index.time_base), first=int(index.timestamps[0]), steps=steps[:period].tolist())


@cache
def _software() -> dict[str, str]:
    packages = {name: version(name) for name in ("reelwright", "torch", "numpy", "av")}
    return {**packages, "opencv": cv2.__version__, "ffmpeg": av.ffmpeg_version_info, "method": str(METHOD_VERSION)}
