"""Puts shots of a published master back to the source's pixels."""

import difflib
import os
import posixpath
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction

from pydantic import ValidationError

from reelwright.errors import FilmError, ReelwrightError, UsageError
from reelwright.job.discovery import naming
from reelwright.job.inline import run_inline
from reelwright.job.jobs import FilmJob, FilmResult, Options
from reelwright.job.plan.recipe import COPY_KINDS, METHOD_VERSION, describe_method, read_recipe
from reelwright.job.records.decisions import add_undone
from reelwright.job.records.sources import source_of
from reelwright.job.steps import fixity
from reelwright.media import FilmSource
from reelwright.quality import schemas
from reelwright.review import verdicts
from reelwright.review.verify import published_films
from reelwright.settings import Settings
from reelwright.store import Store, open_store
from reelwright.store.layout import Layout
from reelwright.store.manifest import Manifest, read_manifest


def undo(dest: Store, film: str, shots: Sequence[int], workers: int | None = None) -> FilmResult:
    """The other shots keep their packets. The film's logs, manifest and derived copies are brought up to date."""
    manifest = _find_master(dest, film)
    for shot in shots:
        if not 0 <= shot < len(manifest.shots):
            raise UsageError(f"{manifest.film} has no shot {shot}; its shots are 0 to {len(manifest.shots) - 1}.")
    settings = _settings_of(dest, manifest)
    rate = Fraction(manifest.frame_rate_option) if manifest.frame_rate_option else None
    options = Options(settings, frame_rate=rate, preset=manifest.preset)
    job = FilmJob(_unchanged_source(manifest, settings), open_store(dest.url, settings.storage), manifest.film, options)
    add_undone(job.dest, job.film, manifest.source.sha256, [manifest.shots[shot].frames for shot in shots])
    _refuse_other_changes(job, manifest)
    (result,) = run_inline([job], workers, "cpu" if settings.cluster.device == "cpu" else None)
    if not result.done:
        raise FilmError(result.reason or f"{manifest.film} could not be published again")
    return result


def undo_rejected(dest: Store, workers: int | None = None) -> Iterator[tuple[FilmResult, list[int]]]:
    """Each film with shots that were rejected in the dashboard, and those shots. One that fails stops no other."""
    dest.check()
    if not published_films(dest):
        raise UsageError(f"{dest.url}: no film is published there; give the folder that `restore -o` was given.")
    for film in sorted(set(verdicts.films_with_rejections(dest))):
        key, shots = Layout(film).metrics("shots"), list[int]()
        try:
            table = schemas.decode(dest.read(key)[0], schemas.SHOTS, dest.locate(key))
            if shots := verdicts.rejected_shots(dest, film, table):
                yield undo(dest, film, shots, workers), shots
        except ReelwrightError as error:
            yield FilmResult(film, "", "failed", str(error)), shots


def _find_master(dest: Store, film: str) -> Manifest:
    """By its path within DEST, its whole path, or either without the suffix."""
    dest.check()
    whole = os.path.abspath(film) if dest.local_path("") else film
    films = published_films(dest)
    for wanted in (posixpath.normpath(film), whole.removeprefix(f"{dest.url}/")):
        found = [wanted] if wanted in films else [name for name in films if posixpath.splitext(name)[0] == wanted]
        if len(found) == 1 and (manifest := read_manifest(dest, found[0])):
            if manifest.derived_from:
                raise UsageError(f"{manifest.film} is a derived copy; undo the shots of {manifest.derived_from}.")
            return manifest
    near = difflib.get_close_matches(film, films, 1)
    advice = f"did you mean {near[0]}?" if near else "give the master's path within DEST."
    raise UsageError(f"{dest.url} has no published film {film}; {advice}")


def _settings_of(dest: Store, manifest: Manifest) -> Settings:
    """The master's own, and for each copy those of the run that made it."""
    tables = {name: table for name, table in manifest.settings.items() if name not in ("access", "enhance")}
    for kind in COPY_KINDS:
        copy = read_manifest(dest, naming.output_name(manifest.film, kind))
        if copy and copy.derived_from == manifest.film:
            own = ("access", "output") if kind == "access" else ("enhance",)
            tables |= {name: copy.settings[name] for name in own}
    try:
        return Settings.model_validate(tables)
    except ValidationError as error:
        raise FilmError(f"{manifest.film} was made with settings that this Reelwright lacks; upgrade it") from error


def _unchanged_source(manifest: Manifest, settings: Settings) -> FilmSource:
    source = replace(source_of(manifest, settings.storage), names=(manifest.source.name,))
    if source.identity != manifest.source.identity:
        digests = [fixity.hash_file(source, entry, ["sha256"]) for entry in source.entries]
        if fixity.source_sha256(digests) != manifest.source.sha256:
            raise source.fault(f"it has changed since {manifest.film} was made; put the old one back, or restore again")
    return source


def _refuse_other_changes(job: FilmJob, manifest: Manifest) -> None:
    """Undoing one shot must not quietly change others, which someone may have accepted."""
    recipe = read_recipe(job, None)
    used = (recipe.film.settings, *dict(recipe.film.by_frame).values())
    weights = {pair for settings in used for pair in describe_method("master", settings).weights}
    if recipe.film_file != manifest.film_file:
        change = "its TOML file has"
    elif manifest.software["method"] != str(METHOD_VERSION) or not weights >= manifest.weights.items():
        change = "Reelwright's method or weights have"
    else:
        return
    raise FilmError(
        f"{manifest.film}: the choice is stored, but {change} changed since it was made, which would alter other "
        "shots too; run `reelwright restore` on it again to apply both"
    )
