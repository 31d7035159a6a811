"""Everything that decides a film's outputs, and the hashes by which finished work is recognised."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from reelwright.errors import FilmError, UsageError
from reelwright.job.jobs import FilmJob
from reelwright.job.records.decisions import Undone
from reelwright.settings import MAX_FILE_BYTES, FilmSettings, Settings, read_film_file
from reelwright.settings.toml_text import decode
from reelwright.stages.order import access_stages, enhance_stages, master_stages
from reelwright.stages.stage import Stage
from reelwright.store.manifest import Kind

METHOD_VERSION = 4
"""Raise it with any change that gives other pixels for the same settings and weights. Every film is then redone."""

COPY_KINDS: tuple[Kind, ...] = ("access", "enhanced")
STAGES: dict[Kind, Callable[[Settings], list[Stage]]] = {
    "master": master_stages,
    "access": access_stages,
    "enhanced": enhance_stages,
}
_PLACEMENT = {"storage": True, "cluster": True}
_IRRELEVANT: dict[Kind, dict] = {
    "master": {**_PLACEMENT, "access": True, "enhance": True, "output": {"access_crf"}},
    "access": {**_PLACEMENT, "enhance": True},
    "enhanced": {**_PLACEMENT, "access": True, "output": {"access_crf"}},
}


def digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:32]


@dataclass(frozen=True)
class Method:
    """How one kind of output is made under some settings."""

    key: str
    stage_count: int
    weights: tuple[tuple[str, str], ...]
    """Each file's name and SHA-256."""


Describe = Callable[[Kind, Settings], Method]


def describe_method(kind: Kind, settings: Settings) -> Method:
    stages = STAGES[kind](settings)
    weights = tuple((path.name, _weights_sha256(path)) for stage in stages for path in stage.weights)
    # Without the defaults, a release that adds a setting does not make finished films look stale.
    chosen = settings.model_dump(mode="json", exclude=_IRRELEVANT[kind], exclude_defaults=True)
    chosen = {table: values for table, values in chosen.items() if values}
    return Method(digest(METHOD_VERSION, kind, chosen, weights), len(stages), weights)


def _weights_sha256(path: Path) -> str:
    try:
        return _file_sha256(path, path.stat().st_mtime_ns)
    except OSError as error:
        raise UsageError(f"{path}: cannot read these weights: {error.strerror}") from error


@cache
def _file_sha256(path: Path, modified: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@dataclass(frozen=True)
class Recipe:
    film: FilmSettings
    film_file: str | None
    undone: Undone | None
    keys: dict[Kind, str]
    """For the master and each copy that is wanted. While an output's key stays the same, it is finished."""

    @property
    def whole(self) -> str:
        return digest(self.keys)


def read_recipe(job: FilmJob, undone: Undone | None, describe: Describe = describe_method) -> Recipe:
    """Nothing is read of the source but its TOML file."""
    film, text = _film_settings(job)
    try:
        methods = [describe("master", settings).key for settings in (film.settings, *dict(film.by_frame).values())]
        copies = {kind: describe(kind, film.settings) for kind in COPY_KINDS}
    except UsageError as error:
        raise FilmError(str(error)) from error
    edits = film.cuts, film.not_cuts, [region.model_dump() for region in film.regions], [*dict(film.by_frame)]
    sidecars = sorted(entry.version for entry in job.source.beside if not entry.key.lower().endswith(".toml"))
    master = digest(job.source.identity, sidecars, job.options.frame_rate, methods, edits, undone and undone.ranges)
    wanted = {kind: digest(master, method.key) for kind, method in copies.items() if method.stage_count}
    return Recipe(film, text, undone, {"master": master, **wanted})


def unreadable_recipe(job: FilmJob) -> str:
    """Stands for the recipe of a film whose own files are wrong, so that its failures can be counted."""
    return digest(job.source.identity, [entry.version for entry in job.source.beside])


def _film_settings(job: FilmJob) -> tuple[FilmSettings, str | None]:
    files = [entry for entry in job.source.beside if entry.key.lower().endswith(".toml")]
    if not files:
        return FilmSettings(job.options.settings), None
    entry = max(files, key=lambda entry: len(entry.key))  # `b.mov.toml` is more surely meant than `b.toml`
    data = job.source.read_file(entry, MAX_FILE_BYTES + 1)
    return read_film_file(data, job.source.locate(entry.key), job.options.settings), decode(data)
