"""What is known of a film that is in progress or has failed. Publishing removes it."""

from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from typing import Literal

from pydantic import Field

from reelwright.store.base import Store
from reelwright.store.layout import STATES
from reelwright.store.manifest import DamagedError, Document

REFRESH_SECONDS = 10
# A running film whose state has missed this many refreshes has lost its run.
MISSED_REFRESHES = 12
# Small reads from a bucket wait on latency, not on the processor.
PARALLEL_READS = 8


class FilmState(Document):
    film: str
    source: str
    """The address of the source, which owns the name until there is a manifest."""
    recipe: str
    run_id: str
    status: Literal["running", "stopped", "failed"]
    started: datetime
    updated: datetime
    device: str | None = None
    """The kind that made its checkpoints."""
    step: str = "probe"
    frames: int = 0
    frames_done: int = 0
    attempts: int = 0
    """How often this recipe has failed by a fault of the film."""
    reason: str | None = None
    replacing: dict[str, datetime | None] = Field(default_factory=dict)
    """The outputs that some run began to write, each with the time of the manifest that it had then."""

    def interrupted(self, film: str, published: datetime | None) -> bool:
        """Whether the output and its logs may disagree with its manifest of that time."""
        return film in self.replacing and self.replacing[film] == published

    @property
    def abandoned(self) -> bool:
        """It says that it is running, but its run has died."""
        silence = datetime.now(UTC) - self.updated
        return self.status == "running" and silence > timedelta(seconds=REFRESH_SECONDS * MISSED_REFRESHES)


def read_state(store: Store, key: str) -> FilmState | None:
    try:
        found = FilmState.load(store, key)
    except DamagedError:
        return None
    return found[0] if found else None


def list_states(store: Store) -> list[FilmState]:
    with ThreadPoolExecutor(PARALLEL_READS) as pool:
        states = pool.map(lambda entry: read_state(store, entry.key), store.list(STATES))
        return sorted((state for state in states if state), key=lambda state: state.film)
