"""Writes an output's logs and records, and then the manifest that publishes it."""

import hashlib
from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from typing import Any

import av
import cv2
import numpy as np

from reelwright.errors import StoreError
from reelwright.job.discovery.catalogue import Catalogue
from reelwright.job.discovery.completion import own_files
from reelwright.job.plan.method import METHOD_VERSION
from reelwright.job.plan.output import Plan
from reelwright.job.records.checksums import format_checksums
from reelwright.job.records.ledger import Ledger
from reelwright.job.records.sources import confirm_unchanged
from reelwright.job.runner import Worker
from reelwright.job.steps.joining import Written, piece_rows
from reelwright.job.steps.log_files import output_logs
from reelwright.media import FrameIndex, layout_name
from reelwright.store.base import ABSENT
from reelwright.store.lease import Claim
from reelwright.store.manifest import ChunkRecord, FileRecord, Manifest, Timestamps, VideoRecord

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
        now, earlier = datetime.now(UTC), self.replaces[0] if self.replaces else None
        logs = output_logs(plan, piece_rows(dest, layout, plan.pieces), earlier, self.started, now)
        files = {
            layout.checksums: format_checksums(layout_name(plan.output.video.format), logs.rows["md5"].to_pylist()),
            **logs.files,
            layout.ledger: Ledger(logs.rows, [shot.key for shot in plan.shots], boxes=plan.boxes).to_bytes(),
        }
        if plan.kind == "access" and plan.look and not plan.look.is_plain:
            files[layout.cube] = plan.look.as_cube().encode()
        confirm_unchanged(plan.job.source)
        self._confirm_frames()
        self.claim.confirm()
        for key, data in files.items():
            dest.write(key, data)
            worker.on_frames(0)
        self._remove_stale_files()
        records = {
            key: FileRecord(size=len(data), sha256=hashlib.sha256(data).hexdigest()) for key, data in files.items()
        }
        manifest = _manifest(replace(plan, shots=logs.shots), self.written, records, now)
        self.claim.confirm()
        dest.write(layout.manifest, manifest.to_bytes(), self.replaces[1] if self.replaces else ABSENT)
        return manifest

    def _confirm_frames(self) -> None:
        dest, film = self.plan.job.dest, self.plan.layout.film
        if not self.plan.output.suffix and (
            lost := {*self.written.joined.keys} - {each.key for each in dest.list(film)}
        ):
            raise StoreError(f"{dest.locate(min(lost))} was written, but is not there; check the disk and run again")

    def _remove_stale_files(self) -> None:
        dest, layout = self.plan.job.dest, self.plan.layout
        if not self.replaces:
            return
        stale = [entry.key for entry in dest.list(layout.previews)]
        if self.plan.look and self.plan.look.is_plain and layout.cube in self.replaces[0].files:
            stale.append(layout.cube)
        if not self.plan.output.suffix:
            earlier = own_files(layout.film, self.replaces[0].video.format, Catalogue(dest))
            stale += {entry.key for entry in earlier} - set(self.written.joined.keys)
        dest.delete(stale)


def _manifest(plan: Plan, written: Written, records: dict[str, FileRecord], now: datetime) -> Manifest:
    stored = plan.output.video
    return Manifest(
        film=plan.layout.film,
        kind=plan.kind,
        run_id=plan.job.options.run_id,
        published=now,
        video=VideoRecord(
            format=plan.output.kind,
            width=stored.width,
            height=stored.height,
            frame_count=plan.info.count,
            frame_rate=str(stored.rate),
            size=written.joined.size,
            sha256=written.sha256,
        ),
        timestamps=_timestamps(plan.info.index),
        software=_software(),
        weights={name: sha for method in plan.methods.values() for name, sha in method.weights.items()},
        checksums_sha256=records[plan.layout.checksums].sha256,
        notices=tuple(dict.fromkeys((*plan.notices, *written.joined.notices))),
        chunks=tuple(
            ChunkRecord(first_frame=piece.frames.start, frame_count=len(piece.frames), key=piece.key)
            for piece in plan.pieces
        ),
        methods=plan.methods,
        look=asdict(plan.look) if plan.look and not plan.look.is_plain else None,
        boxes=plan.boxes,
        files=written.files | records,
        **ingredients(plan),
    )


def ingredients(plan: Plan) -> dict[str, Any]:
    """The fields of a manifest that may change while every pixel stays the same."""
    job = plan.job
    return {
        **({"home": job.home} if plan.kind == "master" else {"derived_from": job.film}),
        "recipe": plan.recipe.keys[plan.kind],
        "source": plan.original,
        "shots": plan.shots,
        "preset": job.options.preset,
        "settings": job.options.settings.model_dump(mode="json", exclude={"cluster"}),
        "frame_rate_option": plan.recipe.rate_option,
        "edl": plan.recipe.edl,
        "film_file": plan.recipe.film_file,
    }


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
