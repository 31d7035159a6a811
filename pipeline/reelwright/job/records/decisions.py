"""The frames of a film that are to keep the source's pixels, in this run and every later one."""

from collections.abc import Iterable

from reelwright.store.base import ABSENT, Store
from reelwright.store.layout import Layout
from reelwright.store.manifest import Document


class Undone(Document):
    source_sha256: str
    """The numbers mean nothing for another source."""
    ranges: tuple[tuple[int, int], ...]
    """Each from its first frame up to, and without, its second."""

    @property
    def frames(self) -> tuple[range, ...]:
        return tuple(range(start, stop) for start, stop in self.ranges)


def read_undone(store: Store, film: str) -> Undone | None:
    found = Undone.load(store, Layout(film).undone)
    return found[0] if found else None


def add_undone(store: Store, film: str, source_sha256: str, frames: Iterable[range]) -> None:
    key = Layout(film).undone
    earlier, version = Undone.load(store, key) or (None, ABSENT)
    kept = earlier.ranges if earlier and earlier.source_sha256 == source_sha256 else ()
    ranges = sorted({*kept, *((span.start, span.stop) for span in frames)})
    store.write(key, Undone(source_sha256=source_sha256, ranges=tuple(ranges)).to_bytes(), version)
