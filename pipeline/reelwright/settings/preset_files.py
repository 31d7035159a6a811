"""The presets: config files that ship with the package."""

from pathlib import Path

from reelwright.errors import UsageError
from reelwright.settings.checking import suggestion
from reelwright.settings.toml_text import Table, merged, parse_file, standard_key

DEFAULT_PRESET = "archive"


def _folder() -> Path:
    """Beside this file in a wheel, and `configs/presets` in a checkout."""
    shipped = Path(__file__).with_name("presets")
    return shipped if shipped.is_dir() else Path(__file__).parents[3] / "configs" / "presets"


def preset_names() -> list[str]:
    return sorted(path.stem for path in _folder().glob("*.toml"))


def preset_table(preset: object, origin: str) -> Table:
    """The preset's settings on top of those of the presets that it extends."""
    name, names = standard_key(str(preset)).replace("_", "-"), preset_names()
    if name not in names:
        raise UsageError(f"{origin}: there is no preset {preset!r}; {suggestion(name, names)}")
    path = _folder() / f"{name}.toml"
    table = parse_file(path.read_bytes(), str(path))
    base = table.pop("preset", None)
    return table if base is None else merged(preset_table(base, str(path)), table)
