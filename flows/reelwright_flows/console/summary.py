"""How a run ended, for people, for scripts and for Prefect."""

import json
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict

from reelwright.job.jobs import FilmResult
from reelwright_flows.cli.status import ExitStatus

JSON_FORMAT_VERSION = 1
MOST_ROWS = 500
"""Of the artifact's table. The Parquet logs have every film."""
WORDS = {
    "failed": "failed",
    "set_aside": "set aside",
    "stopped": "left for later",
    "busy": "held by another run",
    "arriving": "still arriving",
    "restored": "restored",
    "skipped": "done earlier",
}


def printable(text: str) -> str:
    """File names can hold control characters, and bytes that are no UTF-8."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", lambda match: ascii(match[0])[1:-1], text)


def exit_status(results: Sequence[FilmResult]) -> ExitStatus:
    statuses = {result.status for result in results}
    if statuses & {"failed", "set_aside"}:
        return ExitStatus.FAILED
    return ExitStatus.WORK_LEFT if "stopped" in statuses else ExitStatus.DONE


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def headline(results: Sequence[FilmResult]) -> str:
    counts = Counter(str(result.status) for result in results)
    parts = [f"{counts[status]:,} {words}" for status, words in reversed(WORDS.items()) if counts[status]]
    replaced = sum(bool(result.replaced) for result in results)
    warning = f" Published pixels were replaced in {counted(replaced, 'film')}." if replaced else ""
    return f"{counted(len(results), 'film')}: {', '.join(parts)}.{warning}" if results else "No films."


def to_json(results: Sequence[FilmResult]) -> str:
    films = [asdict(result) for result in results]
    return json.dumps({"format_version": JSON_FORMAT_VERSION, "exit_status": exit_status(results), "films": films})


def markdown(results: Sequence[FilmResult]) -> str:
    """Films that need attention come first; those done earlier are only counted."""
    order = list(WORDS)
    listed = sorted((film for film in results if film.status != "skipped"), key=lambda film: order.index(film.status))
    lines = [headline(results), "", "| film | status | frames | shots | seconds | reason |", "| --- " * 6 + "|"]
    for film in listed[:MOST_ROWS]:
        reason = film.reason or "; ".join(f"replaced {what}" for what in film.replaced)
        cells = film.film, WORDS[film.status], film.frames, film.shots, round(film.seconds), reason
        lines.append("| " + " | ".join(_literal(str(cell)) for cell in cells) + " |")
    if len(listed) > MOST_ROWS:
        lines += ["", f"And {len(listed) - MOST_ROWS:,} more."]
    return "\n".join(lines)


def _literal(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|&~!:$]", lambda match: f"&#{ord(match[0])};", printable(text))
