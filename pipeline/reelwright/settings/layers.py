"""A run's settings: a preset, then a config file, then `--set`, each on top of the last."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from reelwright.errors import UsageError
from reelwright.settings.checking import spelled, validated
from reelwright.settings.model import Settings
from reelwright.settings.preset_files import DEFAULT_PRESET, preset_table
from reelwright.settings.toml_text import MAX_FILE_BYTES, QUOTED_LENGTH, Table, loads, merged, parse_file, standard_keys

Overrides = Mapping[str, Any] | Iterable[str]
"""`KEY=VALUE` strings, or values by dotted key, or nested tables."""


def load_settings(
    preset: str | None = None, config: str | os.PathLike[str] | None = None, overrides: Overrides | None = None
) -> Settings:
    """A `preset` given here takes the place of the one that the config file names."""
    layers: list[tuple[str, Table]] = []
    chosen, origin = DEFAULT_PRESET, "--preset"
    if config is not None:
        if not isinstance(config, str | os.PathLike):
            raise UsageError(f"config must be the path of a TOML file, not {config!r:.{QUOTED_LENGTH}}.")
        path = Path(config).expanduser()
        table = parse_file(_read(path), str(path))
        chosen, origin = table.pop("preset", chosen), str(path)
        layers.append((origin, spelled(Settings, table, origin, path.parent)))
    if preset is not None:
        chosen, origin = preset, "--preset"
    layers.append(("--set", spelled(Settings, _override_table(() if overrides is None else overrides), "--set")))
    return layered(preset_table(chosen, origin), layers)


def layered(base: Table, layers: Iterable[tuple[str, Table]]) -> Settings:
    """Only the sum has to be valid. A mistake in it is blamed on the layer that brought it in."""
    mistake: tuple[str, UsageError] | None = None
    for origin, table in layers:
        base = merged(base, table)
        try:
            settings, mistake = validated(Settings, base, origin), None
        except UsageError as error:
            problem = str(error).removeprefix(origin)
            mistake = mistake if mistake and mistake[0] == problem else (problem, error)
    if mistake:
        raise mistake[1]
    return settings


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise UsageError(f"{path}: cannot read this config file: {error.strerror}") from error


def _override_table(overrides: Overrides) -> Table:
    if isinstance(overrides, str):
        overrides = [overrides]
    if not isinstance(overrides, Iterable):
        raise UsageError(f"settings must be values by key, such as {{'dirt.strength': 0.5}}, not {overrides!r}.")
    table: Table = {}
    for key, value in overrides.items() if isinstance(overrides, Mapping) else map(_assignment, overrides):
        for step in reversed(str(key).split(".")):
            value = {step: value}
        table = merged(table, standard_keys(value, "--set"))
    return table


def _assignment(text: str) -> tuple[str, Any]:
    """A value is read as TOML where it is that, and is text otherwise: shells take quotes away."""
    key, equals, value = (text := str(text)).partition("=")
    if not equals or not key.strip():
        raise UsageError(f"--set {text[:QUOTED_LENGTH]!r}: write KEY=VALUE, such as dirt.strength=0.5")
    try:
        (parsed,) = loads(f"value = {value}", "--set").values()
    except ValueError:
        return key, value
    return key, parsed if isinstance(parsed, str | int | float | list | dict) else value
