"""What a run is asked to do, and how each film ended."""

import math
import uuid
from dataclasses import dataclass, field
from datetime import UTC, datetime
from fractions import Fraction
from typing import TYPE_CHECKING, Literal

from reelwright.store.layout import Layout

if TYPE_CHECKING:
    from reelwright.media import FilmSource
    from reelwright.settings import Settings
    from reelwright.store.base import Store

Status = Literal["restored", "skipped", "failed", "set_aside", "arriving", "busy", "stopped"]


def new_run_id() -> str:
    return f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{uuid.uuid4().hex[:8]}"


@dataclass(frozen=True)
class Options:
    settings: "Settings"
    chunk_frames: int | None = None
    """By default a film is split to suit its length and the number of workers."""
    frame_rate: Fraction | None = None
    settle_seconds: float = 0
    """A source changed more recently than this is still arriving."""
    max_attempts: int | None = None
    """A film that has failed this often is set aside until it or the settings change."""
    preset: str | None = None
    """Its name, for the records. `settings` has what it means."""
    dry_run: bool = False
    """Finding the films leaves no cache in DEST."""
    replace: bool = False
    """Published pixels that would otherwise be kept may be overwritten."""
    decisions_only: bool = False
    """Published masters change only where a decision says so, and the TOML file is the one in their manifest."""
    run_id: str = field(default_factory=new_run_id)


@dataclass(frozen=True)
class FilmJob:
    """One source and the name that it owns in DEST."""

    source: "FilmSource"
    dest: "Store"
    film: str
    options: Options
    share: float = 1.0
    """Its part of the run's work, judged by size."""
    home: str | None = None
    """The film's first master, where this one is a further format."""
    sha256: str | None = None
    """Of the source, if it was recognised as a film that is published here."""
    overwrites: str | None = None
    """The same of another film, whose master has this name and is to be replaced."""
    left_files_behind: bool = False
    """The source was moved or copied without its TOML file and EDL."""
    notices: tuple[str, ...] = ()

    @property
    def first_master(self) -> str:
        return self.home or self.film

    @property
    def layout(self) -> Layout:
        return Layout(self.film)

    def workers_among(self, workers: int) -> int:
        """How many workers it is split for. Splitting costs halos, and gains nothing while other films wait."""
        return max(math.ceil(workers * self.share), 1)


@dataclass(frozen=True)
class FilmResult:
    """How one film ended."""

    film: str
    """The master's path within DEST."""
    source: str
    status: Status
    """`restored` and `skipped` (finished earlier) mean that the master is there."""
    reason: str | None = None
    frames: int = 0
    frames_reused: int = 0
    """Those taken from checkpoints or from the earlier master."""
    shots: int = 0
    seconds: float = 0.0
    copies: tuple[str, ...] = ()
    """The paths within DEST of its derived copies."""
    notices: tuple[str, ...] = ()
    replaced: tuple[str, ...] = ()
    """In words, what was published before and has other pixels now."""

    @property
    def done(self) -> bool:
        return self.status in ("restored", "skipped")
