"""Where everything lies within DEST."""

import hashlib
import re
from dataclasses import dataclass
from typing import Literal, get_args

ROOT = "reelwright"
FILMS = f"{ROOT}/films"
METRICS = f"{ROOT}/metrics"
DECISIONS = f"{ROOT}/decisions"
WORK = f"{ROOT}/work"
STATES = f"{WORK}/states"
LEASES = f"{WORK}/leases"
CATALOGUE = f"{ROOT}/catalogue.json"
"""A cache of what the manifests say, and of sources' checksums. Deleting it loses nothing."""

Table = Literal["films", "shots", "frames", "repairs", "derived"]
TABLES: tuple[Table, ...] = get_args(Table)


@dataclass(frozen=True)
class Layout:
    """The keys that belong to one master or derived copy."""

    film: str
    """Its path within DEST, which is also its own key."""

    @property
    def slug(self) -> str:
        """A flat, unique name. Query engines pass over names that start with `_` or `.`, and give `=` a meaning."""
        readable = re.sub(r"[^a-z0-9]+", "-", self.film.lower())[-40:].strip("-") or "film"
        return f"{readable}-{hashlib.sha256(self.film.encode(errors='surrogateescape')).hexdigest()[:16]}"

    @property
    def folder(self) -> str:
        return f"{FILMS}/{self.film}"

    @property
    def manifest(self) -> str:
        return f"{self.folder}/manifest.json"

    @property
    def checksums(self) -> str:
        return f"{self.folder}/frames.md5"

    @property
    def mask(self) -> str:
        return f"{self.folder}/mask.mkv"

    @property
    def thumbnails(self) -> str:
        return f"{self.folder}/thumbnails.zip"

    @property
    def cube(self) -> str:
        """The colours of an access copy, as a LUT from its master."""
        return f"{self.folder}/look.cube"

    @property
    def previews(self) -> str:
        """A folder, emptied whenever the film is published."""
        return f"{self.folder}/previews"

    @property
    def undone(self) -> str:
        return f"{self.folder}/undone.json"

    @property
    def boxes(self) -> str:
        return f"{DECISIONS}/{self.slug}.json"

    @property
    def scan(self) -> str:
        return f"{self.folder}/scan.zip"

    @property
    def ledger(self) -> str:
        """What a later run needs to reuse the master's frames."""
        return f"{self.folder}/ledger.zip"

    def metrics(self, table: Table | Literal["verdicts"]) -> str:
        return f"{METRICS}/{table}/{self.slug}.parquet"

    @property
    def state(self) -> str:
        return f"{STATES}/{self.slug}.json"

    @property
    def lease(self) -> str:
        return f"{LEASES}/{self.slug}.json"

    @property
    def checkpoints(self) -> str:
        """A folder, removed when the film is published."""
        return f"{WORK}/checkpoints/{self.slug}"
