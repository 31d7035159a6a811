"""`--dry-run`: the plan, and what it would cost."""

import json
from dataclasses import asdict

from reelwright.job.disk import disk_warning, readable_size
from reelwright.job.estimate import NIGHT_HOURS, Estimate, FilmEstimate, estimate
from reelwright.job.jobs import FilmResult
from reelwright_flows.cli.status import ExitStatus
from reelwright_flows.console import stderr
from reelwright_flows.console.summary import JSON_FORMAT_VERSION, WORDS, counted, exit_status, printable
from reelwright_flows.launch import Work

MOST_LISTED = 12
"""Cuts and chunks in one line. `--json` has them all."""


def print_plan(work: Work, as_json: bool) -> ExitStatus:
    plan = estimate(work.jobs, work.request.workers, "cpu" if work.device == "cpu" else None)
    settled = [found for found in work.found if isinstance(found, FilmResult)]
    if as_json:
        others = [asdict(result) for result in settled]
        print(json.dumps({"format_version": JSON_FORMAT_VERSION, **asdict(plan), "other_films": others}))
    else:
        lines = []
        for other in settled:
            lines.append(f"{other.film}: {WORDS[other.status]}" + (f": {other.reason}" if other.reason else ""))
            lines += [f"  {notice}" for notice in other.notices]
        for film in plan.films:
            lines += _describe(film)
            lines += [f"  {notice}" for notice in (*film.notices, *(f"would replace {what}" for what in film.replaces))]
        print("\n".join(map(printable, [*lines, *_sizing(plan), _total(plan)])))
    if warning := disk_warning(work.jobs):
        stderr().print(f"Warning: {warning}")
    return ExitStatus.FAILED if any(film.reason for film in plan.films) else exit_status(settled)


def _describe(film: FilmEstimate) -> list[str]:
    if film.reason:
        return [f"{film.film}: would fail: {film.reason}"]
    if film.cuts is None:
        return [f"{film.film}: {readable_size(film.source_bytes)}, not scanned"]
    facts = [counted(film.frames or 0, "frame"), f"{film.width}×{film.height}", counted(len(film.cuts) + 1, "shot")]
    facts += [f"{film.repeated_frames:,} repeated"] if film.repeated_frames else []
    chunks = [f"{c.first_frame}-{c.first_frame + c.frame_count - 1} (+{c.halo_frames} halo)" for c in film.chunks]
    details = {"cuts": list(map(str, film.cuts)), "chunks": chunks, "copies": list(film.copies)}
    listed = [f"  {name}: {_some(values)}" for name, values in details.items() if values]
    return [f"{film.film}: {', '.join(facts)}", *listed]


def _some(values: list[str]) -> str:
    more = f" and {len(values) - MOST_LISTED:,} more" if len(values) > MOST_LISTED else ""
    return ", ".join(values[:MOST_LISTED]) + more


def _sizing(plan: Estimate) -> list[str]:
    night = f"A night of {NIGHT_HOURS} hours holds about {_rounded(plan.film_hours_a_night)} hours of such film."
    cores = f"To restore it as fast as it plays, a GPU needs about {_rounded(plan.cores_for_real_time)} such cores."
    return [f"{night} {cores}"] if plan.sampled_frames else []


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 10 else f"{value:.2g}"


def _total(plan: Estimate) -> str:
    if not plan.sampled_frames:
        return "Nothing to restore."
    minutes = plan.hours * 60
    duration = f"{plan.hours:,.1f} hours" if minutes > 90 else f"{minutes:.0f} minutes"
    if minutes < 2:
        duration = f"{minutes * 60:.0f} s"
    return (
        f"{counted(sum(not film.reason for film in plan.films), 'film')} to restore: about {duration} with "
        f"{counted(plan.workers, 'worker')} like this machine's, and {readable_size(plan.storage_bytes)} "
        f"(from a sample of {counted(plan.sampled_frames, 'frame')})."
    )
