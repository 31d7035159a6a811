"""Presets, config files, `--set` and the per-film file, checked against one model."""

from reelwright.settings.film_file import FilmSettings, read_film_file
from reelwright.settings.layers import load_settings
from reelwright.settings.model import Settings
from reelwright.settings.preset_files import DEFAULT_PRESET, preset_names
from reelwright.settings.toml_text import MAX_FILE_BYTES

__all__ = [
    "DEFAULT_PRESET",
    "MAX_FILE_BYTES",
    "FilmSettings",
    "Settings",
    "load_settings",
    "preset_names",
    "read_film_file",
]
