"""What the scan found out about a source. It is kept with the film, so that new settings need no new scan."""

import json
from dataclasses import dataclass

from reelwright.job.records.bundle import read_bundle, write_bundle
from reelwright.job.records.fixity import Digests
from reelwright.media import FilmInfo, info_from_bytes, info_to_bytes
from reelwright.shots.survey import Survey
from reelwright.store.base import Store


@dataclass(frozen=True)
class Scan:
    info: FilmInfo
    survey: Survey
    digests: list[Digests]
    """For each of the source's entries."""

    def write(self, store: Store, key: str, made_from: str) -> None:
        parts = {"info": info_to_bytes(self.info), "survey": self.survey.to_bytes()}
        write_bundle(store, key, {"key": made_from.encode(), "digests": json.dumps(self.digests).encode(), **parts})


def read_scan(store: Store, key: str, made_from: str) -> Scan | None:
    bundle = read_bundle(store, key)
    if not bundle or bundle["key"].decode() != made_from:
        return None
    try:
        return Scan(info_from_bytes(bundle["info"]), Survey.from_bytes(bundle["survey"]), json.loads(bundle["digests"]))
    except ValueError:
        return None
