"""Holds a table to a model, and words what is wrong as one line that says how to mend it."""

from collections.abc import Collection, Iterator
from difflib import get_close_matches
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args, get_origin

from pydantic import BaseModel, ValidationError

from reelwright.errors import UsageError
from reelwright.settings.toml_text import QUOTED_LENGTH, Table, standard_key

Model = TypeVar("Model", bound=BaseModel)

TOP_KEYS = ("version", "preset", "cuts", "not_cuts")
# What other tools call the same thing.
SYNONYMS = {"extends": "preset", "base": "preset", "deflicker": "flicker", "dust": "dirt", "stabilize": "weave"}


def suggestion(word: str, choices: Collection[str]) -> str:
    close = get_close_matches(word[:QUOTED_LENGTH], choices, n=1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(choices)}"


def spelled(model: type[BaseModel], table: Table, origin: str, folder: Path | None = None, prefix: str = "") -> Table:
    """The table with choices in the model's spelling and paths taken from `folder`. Unknown keys are refused."""
    result = {}
    for key, value in table.items():
        if key not in model.model_fields:
            raise UsageError(f"{origin}: unknown key {(prefix + key)[:QUOTED_LENGTH]!r}; {_meant(model, key, prefix)}")
        result[key] = _spelled_value(model.model_fields[key].annotation, value, origin, folder, prefix + key)
    return result


def validated(model: type[Model], table: Table, origin: str) -> Model:
    try:
        return model.model_validate(table)
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join(str(step + 1 if isinstance(step, int) else step) for step in first["loc"])
        problem = first["msg"].removeprefix("Value error, ").replace("Input should", "should")
        if first["type"] == "missing":
            problem = "is missing"
        elif first["type"] != "value_error":
            problem += f", not {first['input']!r:.{QUOTED_LENGTH}}"
        raise UsageError(f"{origin}: {key}{': ' if key else ''}{problem}") from error


def table_model(annotation: Any) -> type[BaseModel] | None:
    return next((kind for kind in _kinds(annotation) if isinstance(kind, type) and issubclass(kind, BaseModel)), None)


def dotted_keys(model: type[BaseModel], prefix: str = "") -> Iterator[str]:
    for key, field in model.model_fields.items():
        inner = table_model(field.annotation)
        yield from dotted_keys(inner, f"{prefix}{key}.") if inner else [prefix + key]


def _kinds(annotation: Any) -> list[Any]:
    """The types and literal choices that an annotation is made of."""
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [kind for part in get_args(annotation) for kind in _kinds(part)] or [annotation]


def _spelled_value(annotation: Any, value: Any, origin: str, folder: Path | None, key: str) -> Any:
    kinds, inner = _kinds(annotation), table_model(annotation)
    if isinstance(value, list) and not (inner and any(isinstance(item, list) for item in value)):
        return [_spelled_value(annotation, item, origin, folder, key) for item in value]
    if inner and isinstance(value, dict):
        return spelled(inner, value, origin, folder, f"{key}.")
    if inner:
        raise UsageError(f"{origin}: {key} is a table; set one of its keys: {', '.join(dotted_keys(inner, f'{key}.'))}")
    if isinstance(value, bool) and bool not in kinds and (int in kinds or float in kinds):
        raise UsageError(f"{origin}: {key}: should be a number, not {str(value).lower()}")
    if str in kinds and type(value) is int and int not in kinds:
        return str(value)
    choices = {standard_key(str(kind)): kind for kind in kinds if isinstance(kind, str | int)}
    if standard_key(str(value)) in choices:
        return choices[standard_key(str(value))]
    if isinstance(value, str) and Path in kinds:
        return ((folder or Path()) / Path(value).expanduser()).absolute()
    return value.strip() if isinstance(value, str) else value


def _meant(model: type[BaseModel], key: str, prefix: str) -> str:
    if not prefix and key in SYNONYMS:
        return f"did you mean {SYNONYMS[key]!r}?"
    if prefix and key in TOP_KEYS:
        return f"{key} belongs at the top of the file, before the first [table]"
    if key == "enabled" and "strength" in model.model_fields:
        return f"{prefix}strength = 0 turns it off"
    deeper = [dotted for dotted in dotted_keys(model, prefix) if dotted.endswith(f".{key}")]
    if deeper:
        return f"did you mean {' or '.join(map(repr, deeper[:3]))}?"
    close = get_close_matches(key[:QUOTED_LENGTH], model.model_fields, n=1)
    return f"did you mean {prefix + close[0]!r}?" if close else f"the keys here are {', '.join(model.model_fields)}"
