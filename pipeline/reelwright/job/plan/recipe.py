"""What the user asks of a film: settings, its TOML file and decisions. Finished work is recognised by their hashes."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

from pydantic import ValidationError

from reelwright.errors import FilmError, UsageError
from reelwright.job.jobs import FilmJob
from reelwright.job.plan.method import COPY_KINDS, Describe, describe_method
from reelwright.job.records.decisions import Decisions
from reelwright.job.records.fixity import digest
from reelwright.job.records.sources import sidecar_versions
from reelwright.numbering import Numbering
from reelwright.settings import MAX_FILE_BYTES, FilmSettings, Settings, read_film_file
from reelwright.settings.film_frames import counted
from reelwright.settings.toml_text import decode
from reelwright.store.base import Entry
from reelwright.store.manifest import Kind, Manifest, read_manifest

# Room for some ten thousand events with their comments.
MAX_EDL_BYTES = 4 << 20


@dataclass(frozen=True)
class Recipe:
    film: FilmSettings
    film_file: str | None
    rate_option: str | None
    decisions: Decisions
    requests: dict[int | None, str]
    """`Method.request` for each `[[shot]]` table by its frame, and under None for the rest of the film."""
    copies: dict[Kind, str]
    """The same for each copy that is wanted."""
    edl: str | None = None

    @classmethod
    def of(
        cls,
        film: FilmSettings,
        film_file: str | None,
        rate_option: str | None,
        decisions: Decisions,
        request: Callable[[Settings], str],
    ) -> "Recipe":
        requests = {frame: request(settings) for frame, settings in ((None, film.settings), *film.by_frame)}
        return cls(film, film_file, rate_option, decisions, requests, {})

    @cached_property
    def keys(self) -> dict[Kind, str]:
        """For the master and each copy that is wanted. While an output's key stays the same, it is finished."""
        decided = self.decisions.undone, [box.model_dump() for box in self.decisions.boxes]
        return {
            "master": digest(
                sorted({*self.requests.values()}),
                self.requests[None],
                self.film_file,
                self.edl,
                self.rate_option,
                decided,
            ),
            **self.copies,
        }

    @property
    def conceals(self) -> bool:
        return self.film.settings.scan.damaged_frames == "conceal"

    def counted(self, numbering: Numbering) -> "Recipe":
        """With the EDL's cuts, and with timecodes and the source's own numbers as frames from 0."""
        film = counted(self.film, self.film_file, self.edl, numbering)
        renamed = zip(self.film.by_frame, film.by_frame, strict=True)
        requests = {None: self.requests[None]} | {now: self.requests[then] for (then, _), (now, _) in renamed}
        return replace(self, film=film, requests=requests)

    def shot_request(self, frames: range) -> str:
        """A hash of what is asked of these frames alone, apart from decisions."""
        tables, cuts, not_cuts = self._marked_frames
        own = {
            self.requests[frame] for frame in tables[bisect_left(tables, frames[0]) : bisect_right(tables, frames[-1])]
        }
        edits = [each[bisect_left(each, frames.start) : bisect_right(each, frames.stop)] for each in (cuts, not_cuts)]
        return digest(sorted(own or [self.requests[None]]), edits, self.film.protected(frames), self.rate_option)

    @cached_property
    def _marked_frames(self) -> list[list[int]]:
        return [sorted({*each}) for each in (dict(self.film.by_frame), self.film.cuts, self.film.not_cuts)]


def read_recipe(job: FilmJob, decisions: Decisions, describe: Describe = describe_method) -> Recipe:
    """Nothing is read of the source but its TOML file."""
    film, text = _film_settings(job, recorded := _recorded_files(job))
    rate = str(job.options.frame_rate) if job.options.frame_rate else None
    try:
        recipe = Recipe.of(film, text, rate, decisions, lambda settings: describe("master", settings).request)
        copies = {kind: describe(kind, film.settings) for kind in COPY_KINDS}
    except UsageError as error:
        raise FilmError(str(error)) from error
    wanted = {kind: method.request for kind, method in copies.items() if method.stage_count}
    return replace(recipe, copies=wanted, edl=recorded.edl if recorded else _edl(job))


def attempt_key(job: FilmJob, recipe: Recipe | None) -> str:
    """Failures are counted for as long as this stays the same. A film whose own files are wrong has no recipe."""
    beside = sidecar_versions(job.source) if recipe else [entry.version for entry in job.source.beside]
    asked = recipe and (recipe.requests[None], recipe.copies, recipe.film_file, recipe.edl, recipe.rate_option)
    return digest(job.source.identity, beside, asked, job.options.settings.output.format, job.options.replace)


def as_published(job: FilmJob, manifest: Manifest) -> FilmJob:
    """The job with its master's own settings, so that only decisions change that master. Copies remain the job's."""
    asked = job.options.settings
    own = {name: getattr(asked, name) for name in ("access", "enhance", "output", "storage", "cluster")}
    options = replace(
        job.options,
        settings=settings_of(manifest).model_copy(update=own),
        frame_rate=Fraction(manifest.frame_rate_option) if manifest.frame_rate_option else None,
        preset=manifest.preset,
        decisions_only=True,
    )
    return replace(job, options=options, left_files_behind=job.left_files_behind or manifest.source.left_files_behind)


def settings_of(manifest: Manifest) -> Settings:
    try:
        return Settings.model_validate(manifest.settings)
    except ValidationError as error:
        raise FilmError(f"{manifest.film} was made with settings that this Reelwright lacks; upgrade it") from error


def recorded_film_settings(manifest: Manifest, settings: Settings) -> FilmSettings:
    if manifest.film_file is None:
        return FilmSettings(settings)
    return read_film_file(manifest.film_file.encode(), f"the TOML file in the manifest of {manifest.film}", settings)


def _recorded_files(job: FilmJob) -> Manifest | None:
    """The manifest whose TOML file and EDL hold in place of those beside the source."""
    if not job.options.decisions_only and not job.left_files_behind:
        return None
    return read_manifest(job.dest, job.film) or read_manifest(job.dest, job.first_master)


def _edl(job: FilmJob) -> str | None:
    entry = _beside(job, ".edl")
    manifest = read_manifest(job.dest, job.film) if entry else None
    if entry and manifest and manifest.edl is None and not job.options.replace:
        # The first release read no EDLs, and an upgrade must not redo its films.
        of_first_release = any(not shot.method and not shot.undone for shot in manifest.shots)
        entry = None if of_first_release and entry.modified < manifest.published.timestamp() else entry
    if entry and entry.size > MAX_EDL_BYTES:
        raise job.source.fault(f"an EDL may hold at most {MAX_EDL_BYTES >> 20} MiB; is this the right file?", entry)
    return decode(job.source.read_file(entry)) if entry else None


def _beside(job: FilmJob, suffix: str) -> Entry | None:
    """`b.mov.toml` is more surely meant than `b.toml`."""
    files = (entry for entry in job.source.beside if entry.key.lower().endswith(suffix))
    return max(files, key=lambda entry: len(entry.key), default=None)


def _film_settings(job: FilmJob, recorded: Manifest | None) -> tuple[FilmSettings, str | None]:
    if recorded:
        return recorded_film_settings(recorded, job.options.settings), recorded.film_file
    if not (entry := _beside(job, ".toml")):
        return FilmSettings(job.options.settings), None
    data = job.source.read_file(entry, MAX_FILE_BYTES + 1)
    return read_film_file(data, job.source.locate(entry.key), job.options.settings), decode(data)
