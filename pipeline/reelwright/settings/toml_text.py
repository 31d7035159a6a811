"""TOML files as people and their editors save them."""

import codecs
import re
import tomllib
from typing import Any

from reelwright.errors import UsageError

FORMAT_VERSION = 1
# Room for a hundred thousand cuts, or ten thousand shots with settings of their own.
MAX_FILE_BYTES = 1 << 20
MAX_NESTING = 8
QUOTED_LENGTH = 60

QUOTED = r""""(?:[^"\\\n]|\\.)*"|'[^'\n]*'"""

Table = dict[str, Any]

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def parse_file(data: bytes, name: str) -> Table:
    """The file's tables with their keys in standard spelling, once its `version` is checked and taken out."""
    if len(data) > MAX_FILE_BYTES:
        raise UsageError(
            f"{name}: a settings file may hold at most {MAX_FILE_BYTES >> 20} MiB; is this the right file?"
        )
    text = _decode(data, name)
    try:
        table = standard_keys(tomllib.loads(text), name)
    except RecursionError:
        raise UsageError(f"{name}: brackets are nested too deeply") from None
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


def _decode(data: bytes, name: str) -> str:
    encoding = next((encoding for mark, encoding in BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    text = re.sub("\r\r?\n?", "\n", data.decode(encoding, errors="replace")).rstrip("\x1a")
    lines = text.split("\n")
    for number, line in enumerate(lines, 1):
        # A legacy code page does no harm in a comment, but in a value it would be a guess.
        before, unreadable, _ = line.partition("\ufffd")
        if unreadable and not _ends_in_comment(before):
            raise UsageError(f"{name}: line {number} is not UTF-8 text; save the file as UTF-8")
    # Text copied from a web page has no-break spaces, which TOML allows only within quotes.
    return re.sub(f"({QUOTED})|\u00a0", lambda found: found[1] or " ", text)


def _ends_in_comment(line: str) -> bool:
    return re.match(f"(?:[^\"'#]|{QUOTED})*#", line) is not None


def _quote_line(text: str, message: str) -> str:
    place = re.search(r"at line (\d+)", message)
    if place is None:
        return ""
    line = text.split("\n")[int(place[1]) - 1].strip()
    advice = "; text goes in straight quotes, true and false in lower case, decimals with a point"
    return f": {line[:QUOTED_LENGTH]!r}{advice if message.startswith(('Invalid value', 'Expected newline')) else ''}"
