"""An output's plan before it is cut into pieces: its shots, how each is treated, and where its frames come from."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Literal

from reelwright.errors import FilmError
from reelwright.job.jobs import FilmJob
from reelwright.job.plan.keeping import Kept, Published, kept_shots, published
from reelwright.job.plan.method import METHOD_VERSION, method_key, settle_method
from reelwright.job.plan.output import Plan, boxes_in, output_for
from reelwright.job.plan.recipe import Recipe
from reelwright.job.plan.treatment import Treatment
from reelwright.job.process.devices import DeviceKind
from reelwright.job.records import fixity
from reelwright.job.records.decisions import read_decisions
from reelwright.job.records.fixity import digest
from reelwright.job.records.names import is_folder, output_name
from reelwright.job.records.scan import Scan
from reelwright.job.records.sources import source_record
from reelwright.job.records.spans import overlap
from reelwright.media import FilmInfo, FilmSource
from reelwright.numbering import Numbering
from reelwright.settings import Settings
from reelwright.shots.finding import derived_shot, find_shots
from reelwright.shots.overscan import is_overscan
from reelwright.shots.plan import shown_pictures
from reelwright.shots.shot import Area, Protected, Shot
from reelwright.store.layout import Layout
from reelwright.store.manifest import Box, Kind, Manifest, MethodRecord, ShotRecord
from reelwright.viewing.judging import LOOKS_FADED, colour_notices, film_look
from reelwright.viewing.view import film_view

Reuse = Literal["packets", "frames", "nothing"]
"""The most that may be taken from what is published. Each fault that is found there leads to the next."""


@dataclass(frozen=True)
class Supply:
    """Where a shot's frames come from, if not from the stages alone."""

    packets: bool = False
    """The output itself has them."""
    master: Published | None = None
    """It decodes to them."""
    changed: tuple[Box, ...] = ()
    """The boxes that were added or withdrawn since."""


@dataclass(frozen=True)
class Outline:
    plan: Plan
    shots: Sequence[Shot]
    treatments: Sequence[Treatment]
    supplies: Sequence[Supply]


def outline_master(job: FilmJob, recipe: Recipe, scan: Scan, device: DeviceKind, reuse: Reuse = "packets") -> Outline:
    recipe = recipe.counted(numbering := Numbering.of(job.source, scan.info))
    info, film = scan.info, recipe.film
    checked, notices = fixity.check_sidecars(job.source, scan.digests)
    original = source_record(job, fixity.source_sha256(scan.digests), checked)
    recipe = replace(recipe, decisions=read_decisions(job.dest, job.first_master, original.sha256))
    film.check(info.count, info.height, info.width)
    output = output_for("master", info, film.settings)
    if bool(output.suffix) == is_folder(job.film):
        raise job.source.fault('FFV1 cannot hold its floating-point samples; set output.format = "exr"')
    plan = Plan(
        job,
        recipe,
        "master",
        job.source,
        info,
        output,
        original,
        (),
        {},
        numbering,
        (*info.notices, *output.notices, *notices),
    )
    return _MasterOutline(plan, device, reuse).draw(scan)


class _MasterOutline:
    def __init__(self, plan: Plan, device: DeviceKind, reuse: Reuse) -> None:
        job, info = plan.job, plan.info
        self._plan, self._settle = plan, cache(partial(settle_method, "master", device=device))
        self._own = own = self._same_film(job.film)
        self._first = first = self._same_film(job.home) if job.home else None
        self._packets = own if own and reuse == "packets" and own.is_stored_as(plan.output) else None
        self._exact = [each for each in (own, first) if each and reuse != "nothing" and each.is_exact(info)]
        self._methods: dict[str, MethodRecord] = {}
        for master in filter(None, (own, first)):
            self._methods |= master.manifest.methods

    def _same_film(self, film: str) -> Published | None:
        found = published(self._plan.job.dest, film, self._plan.original.sha256)
        return found if found and found.manifest.video.frame_count == self._plan.info.count else None

    def draw(self, scan: Scan) -> Outline:
        plan, film = self._plan, self._plan.recipe.film
        kept = {each.shot.first_frame: each for each in kept_shots(plan.job, plan.recipe, self._own, self._first)}
        whole = [each.shot.frames for each in kept.values()]
        edges = {edge for frames in (*whole, *plan.recipe.decisions.undone) for edge in (frames.start, frames.stop)}
        not_cuts = {*film.not_cuts, *(frame for frames in whole for frame in frames)} - edges
        shots = _shots(scan, film.settings, {*film.cuts, *edges}, not_cuts)
        records, treatments, supplies = zip(
            *(self._shot(shot, kept.get(shot.frames.start)) for shot in shots), strict=True
        )
        if is_overscan(scan.survey.rows["overscan"]):
            treatments = tuple(
                replace(each, overscan=(shot.area, scan.survey.size))
                for each, shot in zip(treatments, shots, strict=True)
            )
        used = {key for record in records for key in (record.method, *record.box_methods) if key}
        methods = {key: self._methods[key] for key in sorted(used)}
        look = film_look(scan.info, scan.survey, shots, film.settings.scan.negative, restore_colour=True)
        notices = (*plan.notices, *[LOOKS_FADED] * (look.restores_colour and not film.settings.access.restore_colour))
        plan = replace(plan, shots=records, methods=methods, notices=notices, look=look.unrestored())
        return Outline(plan, shots, treatments, supplies)

    def _shot(self, shot: Shot, kept: Kept | None) -> tuple[ShotRecord, Treatment, Supply]:
        plan, frames, film = self._plan, shot.frames, self._plan.recipe.film
        undone = any(frames.start in span for span in plan.recipe.decisions.undone)
        settings = _recorded_settings(kept, film.settings) if kept and kept.shot.held else film.for_shot(frames)
        protected = (*film.protected(frames), *(_region(box, frames) for box in boxes_in(plan.boxes, frames)))
        treatment = Treatment("master", settings, frames, protected, undone)
        record = kept.shot if kept and self._supply(kept.shot) else self._fresh(shot, treatment, kept)
        supply = self._supply(record)
        if undone or (supply and not supply.changed):
            return record, treatment, replace(supply or Supply(), changed=())
        method = self._settle(settings)
        self._methods[key := method_key(method)] = method
        if supply and key != record.method:
            record = record.model_copy(update={"box_methods": tuple(sorted({*record.box_methods, key}))})
        supply = (
            replace(supply, changed=tuple(_with_repeats(box, shot) for box in supply.changed)) if supply else Supply()
        )
        return record, replace(treatment, method=method), supply

    def _fresh(self, shot: Shot, treatment: Treatment, kept: Kept | None) -> ShotRecord:
        """The shot as this run's stages would make it."""
        plan, frames, area = self._plan, shot.frames, shot.area
        method = None if treatment.undone else self._settle(treatment.settings)
        how = (method_key(method), plan.recipe.film.protected(frames)) if method else ("undone", METHOD_VERSION)
        key = digest(plan.original.sha256, plan.info.rate, replace(shot, index=0), how)
        if method:
            self._methods[method_key(method)] = method
        if kept and kept.master is self._own and kept.master.there and method and key != kept.shot.key:
            layout = Layout(plan.job.film)
            lost = [name for name in (layout.mask, layout.ledger) if not plan.job.dest.stat(name)]
            cause = f"{plan.job.dest.locate(lost[0])} is missing" if lost else "it, its mask or its ledger is damaged"
            raise FilmError(
                f"{plan.job.dest.locate(layout.film)}: {cause}, and its frames {frames.start} to {frames[-1]} "
                "cannot be made again as they were, by this release on this kind of device; "
                "put back a backup, or give --replace"
            )
        fingerprints = (master.fingerprints.get(key) for master in (self._own, self._first) if master)
        return ShotRecord(
            first_frame=frames.start,
            frame_count=len(frames),
            key=key,
            undone=treatment.undone,
            request=kept.shot.request if kept else plan.recipe.shot_request(frames),
            held=bool(kept and kept.shot.held),
            method=method_key(method) if method else None,
            area=(area.left, area.top, area.right - area.left, area.bottom - area.top),
            fingerprint=next(filter(None, fingerprints), None),
        )

    def _supply(self, shot: ShotRecord) -> Supply | None:
        packets = self._packets if self._packets and shot.key in self._packets.shot_keys else None
        exact = next((master for master in self._exact if shot.key in master.shot_keys), None)
        master = packets or exact
        if not master or not master.ledger:
            return None
        changed = {*boxes_in(master.ledger.boxes, shot.frames)} ^ {*boxes_in(self._plan.boxes, shot.frames)}
        return Supply(bool(packets), exact if exact is master else None, tuple(sorted(changed, key=lambda box: box.id)))


def outline_copy(
    job: FilmJob,
    recipe: Recipe,
    scan: Scan,
    device: DeviceKind,
    reuse: Reuse,
    kind: Kind,
    master: Manifest,
    source: FilmSource,
    info: FilmInfo,
) -> Outline:
    """A copy has the master's shots, and reads the master's frames."""
    settings = recipe.film.settings
    access, starts = settings.access, {shot.first_frame for shot in master.shots}
    found = _shots(scan, settings, starts, set(range(info.count)) - starts)
    shots, whole = (
        [derived_shot(shot, info.rate, scan.info.field_order) for shot in found],
        Area(0, 0, info.height, info.width),
    )
    if Published(job.dest, master).is_turned(scan.info):
        shots = [replace(shot, area=whole) for shot in shots]
    look = film_look(scan.info, scan.survey, found, settings.scan.negative, access.restore_colour, access.lut)
    view = film_view(info, scan.survey, shots, look) if kind == "access" else None
    method, output = settle_method(kind, settings, device), output_for(kind, info, settings, view)
    if not output.suffix:
        raise source.fault('an enhanced copy cannot hold floating-point samples; set output.format = "tiff"')
    treatments = [
        Treatment(kind, settings, shot.frames, method=method, view=view.for_shot(shot.area) if view else None)
        for shot in shots
    ]
    if view:  # its stages take the whole frame, and crop it
        shots = [replace(shot, area=whole) for shot in shots]
    key = method_key(method)
    records = tuple(
        ShotRecord(
            first_frame=shot.first_frame,
            frame_count=shot.frame_count,
            key=digest(
                shot.key, shot.box_methods, boxes_in(master.boxes, shot.frames), key, *filter(None, [treatment.view])
            ),
            undone=shot.undone,
            method=key,
        )
        for shot, treatment in zip(master.shots, treatments, strict=True)
    )
    own = published(job.dest, output_name(job.film, kind), master.source.sha256) if reuse == "packets" else None
    there = [bool(own and record.key in own.shot_keys) for record in records]
    # Only whole H.264 films are kept: a frame there needs others, and a shot need not start with a key frame.
    supplies = [Supply(packets=each and (output.kind != "h264" or all(there))) for each in there]
    plan = Plan(
        job,
        recipe,
        kind,
        source,
        info,
        output,
        master.source,
        records,
        {key: method},
        Numbering.of(job.source, scan.info),
        (*output.notices, *(colour_notices(look) if view else ())),
        look=view.look if view else None,
    )
    return Outline(plan, shots, treatments, supplies)


def _shots(scan: Scan, settings: Settings, cuts: Collection[int], not_cuts: Collection[int]) -> list[Shot]:
    info = scan.info
    return find_shots(scan.survey, info.format, info.rate, info.field_order, settings.scan, cuts, not_cuts)


def _recorded_settings(kept: Kept, asked: Settings) -> Settings:
    """A shot of format 1 records none, but only its boxes can ever be made again."""
    method = kept.master.manifest.methods.get(kept.shot.method or "")
    return Settings.model_validate(method.settings) if method else asked


def _with_repeats(box: Box, shot: Shot) -> Box:
    """A decision holds for a picture, in every frame that shows it."""
    origin, own = shot.frames.start, overlap(box.frames, shot.frames)
    frames = [own[0], own[-1]]
    for track in shot.tracks:
        pictures = shown_pictures(track, range(own.start - origin, own.stop - origin))
        frames += [
            origin + place for lane in track.lanes for place, each in enumerate(lane.pictures) if each in pictures
        ]
    return box.model_copy(update={"first_frame": min(frames), "frame_count": max(frames) + 1 - min(frames)})


def _region(box: Box, frames: range) -> Protected:
    return Protected(box_area(box), overlap(box.frames, frames), "forced" if box.kind == "forced" else "unrepaired")


def box_area(box: Box) -> Area:
    return Area(box.top, box.left, box.top + box.height, box.left + box.width)
