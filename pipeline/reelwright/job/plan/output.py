"""What one output of a film is to be: its shots, how each is treated, and the key of each."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from math import prod

from reelwright.job.discovery import naming
from reelwright.job.jobs import FilmJob
from reelwright.job.plan.recipe import METHOD_VERSION, STAGES, Recipe, describe_method, digest
from reelwright.job.records.sources import address
from reelwright.job.steps import fixity
from reelwright.job.steps.chunk import Treatment
from reelwright.job.steps.scanning import Scan
from reelwright.media import FilmInfo, FilmSource, Output, plan_output
from reelwright.settings import Settings
from reelwright.shots.finding import derived_shot, find_shots
from reelwright.shots.shot import Shot
from reelwright.store.layout import Layout
from reelwright.store.manifest import Kind, ShotRecord, SourceRecord


@dataclass(frozen=True)
class Piece:
    frames: range
    key: str
    """A hash of all that its pixels depend on."""
    stem: str = ""
    """Its checkpoint's keys, without their suffix. Empty for frames that the published output has already."""


@dataclass(frozen=True)
class Plan:
    """One output of a film: its master, or a copy that is derived from the master."""

    job: FilmJob
    recipe: Recipe
    kind: Kind
    source: FilmSource
    """What is read: the film's source, or its master."""
    info: FilmInfo
    output: Output
    original: SourceRecord
    shots: tuple[ShotRecord, ...]
    weights: dict[str, str]
    notices: tuple[str, ...]
    pieces: tuple[Piece, ...] = ()

    @property
    def layout(self) -> Layout:
        return Layout(naming.output_name(self.job.film, self.kind))

    @property
    def mask(self) -> Output | None:
        return plan_output("mask", self.info) if self.kind == "master" else None

    def piece_key(self, frames: range) -> str:
        first = bisect_right(self.shots, frames.start, key=lambda shot: shot.frames.stop)
        stop = bisect_left(self.shots, frames.stop, key=lambda shot: shot.first_frame)
        return digest(frames, [shot.key for shot in self.shots[first:stop]])

    def checkpoint(self, frames: range) -> Piece:
        key = self.piece_key(frames)
        return Piece(frames, key, f"{self.layout.checkpoints}/{frames.start}-{frames.stop}-{key}")


@dataclass(frozen=True)
class Outline:
    """An output's plan before it is cut into pieces."""

    plan: Plan
    shots: Sequence[Shot]
    treatments: Sequence[Treatment]


def output_for(kind: Kind, info: FilmInfo, settings: Settings) -> Output:
    if kind == "master":
        return plan_output(settings.output.format, info, settings.output)
    scale = prod(stage.scale for stage in STAGES[kind](settings))
    progressive = kind == "access" or settings.enhance.progressive
    return plan_output("h264" if kind == "access" else "ffv1", info, settings.output, scale, progressive)


def outline_master(job: FilmJob, recipe: Recipe, scan: Scan) -> Outline:
    info, film, source = scan.info, recipe.film, job.source
    checked, notices = fixity.check_sidecars(source, scan.digests)
    original = SourceRecord(
        url=address(source),
        sequence=source.is_sequence and "*" in address(source),
        name=source.name,
        identity=source.identity,
        size=source.size,
        sha256=fixity.source_sha256(scan.digests),
        checked_against=tuple(checked),
    )
    undone = recipe.undone.frames if recipe.undone else ()
    if recipe.undone and recipe.undone.source_sha256 != original.sha256:
        undone = ()
        notices.append("the source has changed since shots of it were undone, so those are restored again")
    film.check(info.count, info.height, info.width)
    edges = {edge for frames in undone for edge in (frames.start, frames.stop)}
    cuts, not_cuts = {*film.cuts, *edges}, {*film.not_cuts} - edges
    shots = find_shots(scan.survey, info.format, info.rate, info.field_order, film.settings.scan, cuts, not_cuts)
    output = output_for("master", info, film.settings)
    if bool(output.suffix) == naming.is_folder(job.film):
        raise source.fault('FFV1 cannot hold its floating-point samples; set output.format = "exr"')

    describe, treatments, records = cache(describe_method), [], []
    for shot in shots:
        put_back = any(shot.frames.start in frames for frames in undone)
        settings, protected = film.for_shot(shot.frames), film.protected(shot.frames)
        method = describe("master", settings)
        treatment = Treatment("master", settings, shot.frames, protected, put_back, method)
        done = ("undone", METHOD_VERSION, output.kind) if put_back else method.key
        key = digest(original.sha256, info.rate, replace(shot, index=0), done, protected)
        treatments.append(treatment)
        records.append(
            ShotRecord(first_frame=shot.frames.start, frame_count=len(shot.frames), key=key, undone=put_back)
        )
    weights = {name: sha for each in treatments for name, sha in describe("master", each.settings).weights}
    notices = [*info.notices, *output.notices, *notices]
    plan = Plan(job, recipe, "master", source, info, output, original, tuple(records), weights, tuple(notices))
    return Outline(plan, shots, treatments)


def outline_copy(master: Outline, kind: Kind, source: FilmSource, info: FilmInfo) -> Outline:
    """A copy has the master's shots, and reads the master's frames."""
    settings = master.plan.recipe.film.settings
    method, output = describe_method(kind, settings), output_for(kind, info, settings)
    if not output.suffix:
        raise source.fault('an enhanced copy cannot hold floating-point samples; set output.format = "tiff"')
    records = tuple(shot.model_copy(update={"key": digest(shot.key, method.key)}) for shot in master.plan.shots)
    plan = replace(
        master.plan,
        kind=kind,
        source=source,
        info=info,
        output=output,
        shots=records,
        weights=dict(method.weights),
        notices=output.notices,
    )
    shots = [derived_shot(shot, info.rate, master.plan.info.field_order) for shot in master.shots]
    return Outline(plan, shots, [Treatment(kind, settings, shot.frames, method=method) for shot in shots])
