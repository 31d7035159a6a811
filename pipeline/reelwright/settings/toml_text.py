"""TOML files as people and their editors save them."""

import io
import json
import re
import tomllib
from typing import Any

from reelwright.errors import UsageError

FORMAT_VERSION = 1
# Room for a hundred thousand cuts, or ten thousand shots with settings of their own.
MAX_FILE_BYTES = 1 << 20
MAX_NESTING = 8
QUOTED_LENGTH = 60

QUOTED = r""""(?:[^"\\\n]|\\.)*"?|'[^'\n]*'?"""
UNREADABLE = "\ufffd"

Table = dict[str, Any]


def decode(data: bytes) -> str:
    """UTF-8, UTF-16 or UTF-32 with any line ending. Other bytes become `UNREADABLE`."""
    return io.TextIOWrapper(io.BytesIO(data), json.detect_encoding(data), errors="replace").read()


def loads(text: str, name: str) -> Table:
    """Raises `ValueError` for what is not TOML."""
    # tomllib's time and memory grow with the square of a key's length.
    if re.search(rf"(?:\.[ \t]*[\w-]+[ \t]*){{{2 * MAX_NESTING}}}", re.sub(f"{QUOTED}|#.*", "_", text)):
        raise UsageError(f"{name}: tables are nested too deeply")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise UsageError(f"{name}: brackets are nested too deeply") from None


def parse_file(data: bytes, name: str) -> Table:
    """The file's tables with their keys in standard spelling, once its `version` is checked and taken out."""
    if len(data) > MAX_FILE_BYTES:
        raise UsageError(
            f"{name}: a settings file may hold at most {MAX_FILE_BYTES >> 20} MiB; is this the right file?"
        )
    # Text copied from a web page has no-break spaces, which TOML allows only within quotes.
    text = re.sub(f"({QUOTED}|#.*)|\u00a0", lambda found: found[1] or " ", decode(data))
    try:
        table = standard_keys(loads(text, name), name)
    except ValueError as error:
        raise UsageError(f"{name}: not valid TOML: {error}{_quote_line(text, str(error))}") from error
    version = str(table.pop("version", FORMAT_VERSION)).strip().removesuffix(".0")
    if not re.fullmatch("[1-9][0-9]{0,8}", version):
        raise UsageError(f"{name}: version is the number of the file's format; write version = {FORMAT_VERSION}")
    if int(version) > FORMAT_VERSION:
        raise UsageError(f"{name}: version {version} is for a newer Reelwright; upgrade to use this file")
    return table


def standard_key(key: str) -> str:
    return re.sub("[- ]", "_", key.strip().lower())


def standard_keys(value: Any, name: str, depth: int = 0) -> Any:
    if depth > MAX_NESTING:
        raise UsageError(f"{name}: tables are nested too deeply")
    if isinstance(value, str) and UNREADABLE in value:  # a legacy code page does no harm in a comment
        raise UsageError(f"{name}: {value[:QUOTED_LENGTH]!r} is not UTF-8 text; save the file as UTF-8")
    if isinstance(value, list):
        return [standard_keys(item, name, depth + 1) for item in value]
    if not isinstance(value, dict):
        return value
    table: Table = {}
    for key, item in value.items():
        if standard_key(key) in table:
            raise UsageError(f"{name}: {key!r} is given twice, in two spellings; keep one")
        table[standard_key(key)] = standard_keys(item, name, depth + 1)
    return table


def merged(base: Table, changes: Table) -> Table:
    result = dict(base)
    for key, value in changes.items():
        both_tables = isinstance(value, dict) and isinstance(base.get(key), dict)
        result[key] = merged(base[key], value) if both_tables else value
    return result


def _quote_line(text: str, message: str) -> str:
    place = re.search(r"at line (\d+)", message)
    if place is None:
        return ""
    line = text.split("\n")[int(place[1]) - 1].strip()
    advice = "; text goes in straight quotes, true and false in lower case, decimals with a point"
    return f": {line[:QUOTED_LENGTH]!r}{advice if message.startswith(('Invalid value', 'Expected newline')) else ''}"
