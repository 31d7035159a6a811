"""Templates, and how numbers are put into words."""

import base64
from datetime import datetime
from importlib.resources import files
from typing import Any
from urllib.parse import urlencode

import jinja2

NOTHING = "–"
CAUSES = {
    "concealed": "Damaged frames",
    "risky_repair": "Risky repair",
    "lone_repair": "Lone repair",
    "recurring_repair": "Recurring repair",
    "correction": "Large correction",
    "splice": "Splice",
    "bump": "Bump",
    "faded": "Faded colour",
    "dust": "Dust left",
    "large_repair": "Large repair",
    "motion": "Motion lost",
    "firelight": "Firelight",
    "flicker": "Flicker left",
    "dirt": "Dirt left",
    "scratch": "Scratch left",
}
STANDINGS = {
    "waiting": "To review",
    "accepted": "Accepted",
    "rejected": "Rejected",
    "undone": "Undone",
    "passed": "Not flagged",
}
BOXES = {"rejected": "Rejected repair", "protected": "Protected", "forced": "Filled"}
STATUSES = {
    "done": "Done",
    "failed": "Failed",
    "running": "In progress",
    "stopped": "Stopped",
    "missing": "Master gone",
    "gone": "Source gone",
}


def percent(fraction: float | None) -> str:
    if fraction is None:
        return NOTHING
    value = 100 * fraction
    if 0 < value < 0.005:
        return "<0.01%"
    return f"{value:.{0 if value >= 10 or not value else 1 if value >= 1 else 2}f}%"


def number(value: float | None, digits: int = 0) -> str:
    return NOTHING if value is None else f"{value:,.{digits}f}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def clock(seconds: float | None) -> str:
    if seconds is None:
        return NOTHING
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}" if minutes >= 60 else f"{minutes}:{rest:02}"


def duration(seconds: float | None) -> str:
    seconds = seconds or 0
    if seconds >= 3600:
        return f"{seconds / 3600:,.1f} h"
    return f"{seconds / 60:.0f} min" if seconds >= 120 else f"{seconds:.0f} s"


def moment(when: datetime | None) -> str:
    return when.astimezone().strftime("%Y-%m-%d %H:%M") if when else NOTHING


def embedded(data: bytes, media_type: str) -> str:
    return f"data:{media_type};base64,{base64.b64encode(data).decode()}"


def link(path: str, *carried: dict[str, Any], **changed: Any) -> str:
    """A page's address. Parameters that are None, False or empty are left out."""
    parameters = {name: value for group in (*carried, changed) for name, value in group.items()}
    query = urlencode(
        {name: value for name, value in parameters.items() if value is not False and value not in (None, "")}
    )
    return f"{path}?{query}" if query else path


_templates = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__ or ""),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.filters |= {each.__name__: each for each in (percent, number, counted, clock, duration, moment, embedded)}
_templates.globals |= {"link": link, "BOXES": BOXES, "CAUSES": CAUSES, "STANDINGS": STANDINGS, "STATUSES": STATUSES}


def base_style() -> str:
    """For a page that stands alone."""
    return (files(__package__ or "") / "static" / "base.css").read_text(encoding="utf-8")


def render(template: str, **values: Any) -> bytes:
    return _templates.get_template(template).render(values).encode(errors="replace")  # a path need not be UTF-8
