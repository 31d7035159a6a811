"""The TOML file beside one film: its cuts, regions to protect, and settings for the film or for single shots."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from reelwright.errors import FilmError, UsageError
from reelwright.numbering import Numbering
from reelwright.section import Section
from reelwright.settings.checking import spelled, validated
from reelwright.settings.layers import layered
from reelwright.settings.model import Settings
from reelwright.settings.preset_files import preset_table
from reelwright.settings.source_frames import count_from_zero
from reelwright.settings.toml_text import Table, parse_file
from reelwright.shots.shot import Area, Protected, ScanSettings
from reelwright.stages.order import StageSettings

Frame = Annotated[int, Field(ge=0)]


class Region(Section):
    left: int = Field(ge=0)
    top: int = Field(ge=0)
    width: int = Field(gt=0)
    height: int = Field(gt=0)
    first_frame: Frame = 0
    last_frame: Frame | None = None

    @model_validator(mode="after")
    def _runs_forward(self) -> Self:
        if self.last_frame is not None and self.last_frame < self.first_frame:
            raise ValueError("last_frame comes before first_frame")
        return self


class ShotTable(StageSettings):
    frame: Frame
    """Any frame of the shot. Unlike the shot's number, it stays true when a cut is added."""
    preset: str | None = None


class FilmTable(StageSettings):
    preset: str | None = None
    cuts: tuple[Frame, ...] = ()
    not_cuts: tuple[Frame, ...] = ()
    protect: tuple[Region, ...] = ()
    shot: tuple[ShotTable, ...] = ()
    scan: ScanSettings = ScanSettings()


@dataclass(frozen=True)
class FilmSettings:
    """The settings in force for one film. `FilmSettings(settings)` stands for a film with no file of its own."""

    settings: Settings
    cuts: tuple[int, ...] = ()
    not_cuts: tuple[int, ...] = ()
    regions: tuple[Region, ...] = ()
    by_frame: tuple[tuple[int, Settings], ...] = ()
    name: str = ""

    def check(self, frame_count: int, height: int, width: int) -> None:
        """Refuse what lies outside the film: the file was probably written for another one."""
        named = [*self.cuts, *self.not_cuts, *(frame for frame, _ in self.by_frame)]
        last = max([*named, *(region.first_frame for region in self.regions)], default=0)
        if last >= frame_count:
            raise FilmError(f"{self.name}: there is no frame {last}; the film's frames are 0 to {frame_count - 1}")
        for region in self.regions:
            if region.left >= width or region.top >= height:
                raise FilmError(
                    f"{self.name}: the region at left = {region.left}, top = {region.top} "
                    f"lies outside the frame, which is {width}×{height}"
                )

    def for_shot(self, frames: range) -> Settings:
        own = [(frame, settings) for frame, settings in self.by_frame if frame in frames]
        for frame, settings in own:
            if settings != own[0][1]:
                raise FilmError(
                    f"{self.name}: frames {own[0][0]} and {frame} are in one shot but have different settings; "
                    "join their [[shot]] tables, or add a cut between them"
                )
        return own[0][1] if own else self.settings

    def protected(self, frames: range) -> tuple[Protected, ...]:
        """The regions that apply to any of `frames`, cut down to those frames."""
        found = []
        for region in self.regions:
            stop = frames.stop if region.last_frame is None else min(region.last_frame + 1, frames.stop)
            if shared := range(max(region.first_frame, frames.start), stop):
                area = Area(region.top, region.left, region.top + region.height, region.left + region.width)
                found.append(Protected(area, shared))
        return tuple(found)


def read_film_file(data: bytes, name: str, settings: Settings, numbering: Numbering | None = None) -> FilmSettings:
    """Lay the file over the run's settings. A mistake in it fails this film alone."""
    try:
        return _read(parse_file(data, name), name, settings, numbering)
    except UsageError as error:
        raise FilmError(str(error)) from error


def _read(table: Table, name: str, settings: Settings, numbering: Numbering | None) -> FilmSettings:
    for key in table.keys() & Settings.model_fields.keys() - FilmTable.model_fields.keys():
        raise UsageError(f"{name}: [{key}] holds for the whole run; move it to the file given to --config")
    for key in table.keys() & {"cuts", "not_cuts", "protect", "shot"}:
        table[key] = table[key] if isinstance(table[key], list) else [table[key]]
    count_from_zero(table, name, numbering)
    table = spelled(FilmTable, table, name)
    shots: Sequence[Table] = table.get("shot", ())
    own = validated(FilmTable, _without_settings(table) | {"shot": [_without_settings(shot) for shot in shots]}, name)
    if both := set(own.cuts) & set(own.not_cuts):
        raise UsageError(f"{name}: frame {min(both)} is in both cuts and not_cuts; keep one")
    film = _changed(settings, table, name)
    by_frame = [(shot.frame, _changed(film, changes, name)) for shot, changes in zip(own.shot, shots, strict=True)]
    return FilmSettings(film, own.cuts, own.not_cuts, own.protect, tuple(by_frame), name)


def _without_settings(table: Table) -> Table:
    return {key: value for key, value in table.items() if key not in Settings.model_fields}


def _changed(settings: Settings, table: Table, name: str) -> Settings:
    base: dict[str, Any] = settings.model_dump()
    if "preset" in table:
        stages = preset_table(table["preset"], name)
        base |= {key: stages.get(key, {}) for key in StageSettings.model_fields}
    return layered(base, [(name, {key: value for key, value in table.items() if key in Settings.model_fields})])
