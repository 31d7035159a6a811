"""What one output of a film is to be, and the pieces that make it."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from dataclasses import dataclass
from math import prod

from reelwright.job.jobs import FilmJob
from reelwright.job.plan.method import STAGES
from reelwright.job.plan.recipe import Recipe
from reelwright.job.records.fixity import digest
from reelwright.job.records.names import output_name
from reelwright.job.records.spans import overlap
from reelwright.media import FilmInfo, FilmSource, Output, plan_output
from reelwright.numbering import Numbering
from reelwright.settings import Settings
from reelwright.store.layout import Layout
from reelwright.store.manifest import Box, Kind, MethodRecord, ShotRecord, SourceRecord
from reelwright.viewing.look import Look
from reelwright.viewing.view import View

PICTURE, MASK, LEDGER = ".picture", ".mask", ".zip"
"""The suffixes of a checkpoint's files. For image files, the picture is a folder. The ledger is written last."""


@dataclass(frozen=True)
class Piece:
    frames: range
    key: str
    """A hash of all that its pixels depend on."""
    stem: str = ""
    """Its checkpoint's keys, without their suffix. Empty for frames that the published output has already."""


@dataclass(frozen=True)
class Plan:
    """One output of a film: a master, or a copy that is derived from a master."""

    job: FilmJob
    recipe: Recipe
    kind: Kind
    source: FilmSource
    """What is read: the film's source, or its master."""
    info: FilmInfo
    output: Output
    original: SourceRecord
    shots: tuple[ShotRecord, ...]
    methods: dict[str, MethodRecord]
    numbering: Numbering
    """The original source's."""
    notices: tuple[str, ...]
    """For the manifest: what could not be kept as it was in the source."""
    pieces: tuple[Piece, ...] = ()
    look: Look | None = None
    """How a master is to be shown, or what an access copy was graded with."""

    @property
    def layout(self) -> Layout:
        return Layout(output_name(self.job.film, self.kind))

    @property
    def mask(self) -> Output | None:
        return plan_output("mask", self.info) if self.kind == "master" else None

    @property
    def boxes(self) -> tuple[Box, ...]:
        return self.recipe.decisions.boxes

    def piece_key(self, frames: range) -> str:
        first = bisect_right(self.shots, frames.start, key=lambda shot: shot.frames.stop)
        stop = bisect_left(self.shots, frames.stop, key=lambda shot: shot.first_frame)
        shots = [(shot.key, shot.box_methods) for shot in self.shots[first:stop]]
        whole_shots = range(self.shots[first].first_frame, self.shots[stop - 1].frames.stop) if shots else frames
        return digest(frames, self.output.kind, shots, boxes_in(self.boxes, whole_shots))

    def checkpoint(self, frames: range) -> Piece:
        key = self.piece_key(frames)
        return Piece(frames, key, f"{self.layout.checkpoints}/{frames.start}-{frames.stop}-{key}")


def boxes_in(boxes: Iterable[Box], frames: range) -> tuple[Box, ...]:
    return tuple(box for box in boxes if overlap(box.frames, frames))


def output_for(kind: Kind, info: FilmInfo, settings: Settings, view: View | None = None) -> Output:
    if kind == "master":
        return plan_output(settings.output.format, info, settings.output)
    scale = prod(stage.scale for stage in STAGES[kind](settings))
    progressive = kind == "access" or settings.enhance.progressive
    return plan_output(
        "h264" if kind == "access" else "ffv1",
        view.video(info.video) if view else info,
        settings.output,
        scale,
        progressive,
    )
