"""How one kind of output is made: what the user asked for, and what this release and device make of that."""

import hashlib
import os
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path
from typing import Any

from reelwright.errors import UsageError
from reelwright.job.process.devices import DeviceKind
from reelwright.job.records.fixity import digest
from reelwright.settings import Settings
from reelwright.stages.order import access_stages, computation, enhance_stages, master_stages
from reelwright.stages.stage import Stage
from reelwright.store.manifest import Kind, MethodRecord

METHOD_VERSION = 7
"""Raise it with any change that gives other pixels for the same settings. Only `--replace` redoes finished films."""

COPY_KINDS: tuple[Kind, ...] = ("access", "enhanced")
STAGES: dict[Kind, Callable[[Settings], list[Stage]]] = {
    "master": master_stages,
    "access": access_stages,
    "enhanced": enhance_stages,
}
# A film that was finished either had no damaged frames, or is better kept than refused.
_ALWAYS = {"storage": True, "cluster": True, "scan": {"damaged_frames"}}
_IRRELEVANT: dict[Kind, dict] = {
    "master": {**_ALWAYS, "access": True, "enhance": True, "output": {"format", "access_crf"}},
    "access": {**_ALWAYS, "enhance": True, "output": {"format"}},
    "enhanced": {**_ALWAYS, "access": True, "output": {"format", "access_crf"}},
}


@dataclass(frozen=True)
class Method:
    request: str
    """A hash of the user's part: settings and own weights. It is the same in every release and on every device."""
    stage_count: int


Describe = Callable[[Kind, Settings], Method]


def describe_method(kind: Kind, settings: Settings) -> Method:
    stages = STAGES[kind](settings)
    return Method(request_of(kind, settings, _weights(stages).items()), len(stages))


def request_of(kind: Kind, settings: Settings, weights: Iterable[tuple[str, str]]) -> str:
    """Of the `weights`, by name and SHA-256, only those count that a setting names."""
    chosen = _chosen(kind, settings)
    named = {os.path.basename(str(value)) for table in chosen.values() for value in table.values()}
    return digest(kind, chosen, sorted(pair for pair in weights if pair[0] in named))


def settle_method(kind: Kind, settings: Settings, device: DeviceKind) -> MethodRecord:
    """All that pixels depend on, beside the frames themselves."""
    stages = STAGES[kind](settings)
    return MethodRecord(
        version=METHOD_VERSION,
        settings=_chosen(kind, settings),
        weights=_weights(stages),
        **asdict(computation(stages, device)),
    )


def method_key(method: MethodRecord) -> str:
    return digest(method.model_dump())


def _chosen(kind: Kind, settings: Settings) -> dict[str, Any]:
    """Without the defaults, so that a release that adds or changes one does not make finished films look stale."""
    tables = settings.model_dump(mode="json", exclude=_IRRELEVANT[kind], exclude_defaults=True)
    return {name: table for name, table in tables.items() if table}


def _weights(stages: Iterable[Stage]) -> dict[str, str]:
    weights = {}
    for path in (path for stage in stages for path in stage.weights):
        try:
            weights[path.name] = _file_sha256(path, path.stat().st_mtime_ns)
        except OSError as error:
            raise UsageError(f"{path}: cannot read these weights: {error.strerror}") from error
    return weights


@cache
def _file_sha256(path: Path, modified: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
