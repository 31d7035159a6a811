"""Whether what lies at a name is whole, and whether it is what a job asks for."""

import posixpath
from dataclasses import replace

from reelwright.errors import FilmError
from reelwright.job.discovery.catalogue import Catalogue, Summary
from reelwright.job.jobs import FilmJob
from reelwright.job.plan.changes import held_notice
from reelwright.job.plan.method import METHOD_VERSION, STAGES, Describe
from reelwright.job.plan.recipe import Recipe, as_published, settings_of
from reelwright.job.records.decisions import accepted_shots
from reelwright.job.records.names import is_folder, is_part_of, output_name
from reelwright.job.records.sources import same_sidecars, untouched
from reelwright.job.records.state import FilmState
from reelwright.store.base import Entry
from reelwright.store.manifest import Kind, read_manifest


def own_files(name: str, format: str, catalogue: Catalogue) -> list[Entry]:
    return [entry for entry in catalogue.files(name, is_folder(name)) if is_part_of(entry.key, format)]


def intact_output(name: str, catalogue: Catalogue, state: FilmState | None) -> Summary | None:
    """The summary of the output that lies whole at `name`, or None if it may be written.

    Raises `FilmError` for a file there that Reelwright did not make.
    """
    summary, where = catalogue.summary(name), catalogue.dest.locate(name)
    if state and state.interrupted(name, summary.published if summary else None):
        return None
    if summary is None:
        if any(not posixpath.basename(entry.key).startswith(".") for entry in catalogue.files(name, is_folder(name))):
            raise FilmError(f"{where} exists, and Reelwright did not make it; move it away, or choose another DEST")
        return None
    files = own_files(name, summary.format, catalogue)
    if files and sum(entry.size for entry in files) != summary.size:
        raise FilmError(f"{where} has changed since it was published; move it away to have it made again")
    return summary if files else None


def lost_records(summary: Summary, catalogue: Catalogue) -> list[str]:
    """Those that are missing, empty or of another size."""
    sizes = {key: entry.size if (entry := catalogue.stat(key)) else 0 for key in summary.records}
    return [key for key, size in sizes.items() if not size or summary.records[key] not in (None, size)]


def finished(job: FilmJob, recipe: Recipe, kind: Kind, catalogue: Catalogue, state: FilmState | None) -> Summary | None:
    """The output's summary, if it needs no work."""
    summary = intact_output(output_name(job.film, kind), catalogue, state)
    master = catalogue.summary(job.film)
    if not summary or not master or (summary.kind, summary.recipe) != (kind, recipe.keys[kind]):
        return None
    if lost_records(summary, catalogue):
        return None
    if job.options.replace and (summary.held or summary.oldest_method not in (None, METHOD_VERSION)):
        return None
    if kind != "master":
        current = summary.source.sha256 == master.source.sha256 and summary.published >= master.published
        return summary if current else None
    known = summary.source.sha256 == job.sha256 or untouched(job.source, summary.source, summary.published)
    if not known or summary.source.sha256 == job.overwrites or not same_sidecars(job.source, summary.source):
        return None
    format = job.options.settings.output.format
    if summary.format != format and (format, summary.format) != ("ffv1", "exr"):
        return None
    return None if summary.held and not job.options.decisions_only and not still_held(job) else summary


def still_held(job: FilmJob) -> list[str]:
    """A notice about the shots that were kept against the settings. None once a verdict on one is withdrawn."""
    manifest = read_manifest(job.dest, job.film)
    if not manifest or {shot for shot in manifest.shots if shot.held} - {*accepted_shots(job.dest, manifest)}:
        return []
    return held_notice(manifest.shots)


def sparing_the_restoration(job: FilmJob, recipe: Recipe, describe: Describe) -> FilmJob:
    """A run with every stage off would turn a master back into its source."""
    asked = job.options.settings, recipe.film.settings
    if job.options.replace or not job.sha256 or any(describe("master", settings).stage_count for settings in asked):
        return job
    manifest = read_manifest(job.dest, job.film)
    if not manifest or not STAGES["master"](settings_of(manifest)):
        return job
    notice = "these settings restore nothing, so the master stays; give --replace to turn it back into its source"
    return replace(as_published(job, manifest), notices=(*job.notices, notice))
