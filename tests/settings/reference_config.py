"""Writes the reference config from the model: `python -m tests.settings.reference_config`."""

import json
import textwrap
from pathlib import Path
from typing import Literal, get_args, get_origin

from reelwright.settings import DEFAULT_PRESET, Settings, preset_names
from reelwright.settings.checking import table_model
from reelwright.settings.toml_text import FORMAT_VERSION

REFERENCE = Path(__file__).parents[2] / "configs" / "reference.toml"
BOUNDS = {"ge": "at least", "gt": "above", "le": "at most", "lt": "below"}


def reference_text():
    head = [
        "# Every setting, with its default. Copy what you want to change to a file of your own, for --config.",
        f"version = {FORMAT_VERSION}",
        "",
        f"# The preset that the file extends: {', '.join(preset_names())}.",
        f'preset = "{DEFAULT_PRESET}"',
    ]
    return "\n".join([*head, *_tables(Settings(), "")]) + "\n"


def _tables(section, prefix):
    fields = type(section).model_fields
    for key, field in fields.items():
        if not table_model(field.annotation):
            value = section.model_dump(mode="json")[key]
            yield from textwrap.wrap(_comment(field), 118, initial_indent="# ", subsequent_indent="# ")
            yield f"# {key} = (not set)" if value is None else f"{key} = {json.dumps(value)}"
    for key, field in fields.items():
        if table_model(field.annotation):
            yield from ("", f"[{prefix}{key}]", *_tables(getattr(section, key), f"{prefix}{key}."))


def _comment(field):
    limits = [
        f"{words} {getattr(rule, name)}"
        for rule in field.metadata
        for name, words in BOUNDS.items()
        if hasattr(rule, name)
    ]
    if get_origin(field.annotation) is Literal:
        limits = [" | ".join(map(str, get_args(field.annotation)))]
    return " ".join((field.description or "").split()) + (f" ({', '.join(limits)})" if limits else "")


if __name__ == "__main__":
    REFERENCE.write_text(reference_text())
