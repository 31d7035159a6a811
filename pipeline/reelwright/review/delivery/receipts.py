"""What was delivered where, so that a later delivery replaces its own files and no others."""

import posixpath
import threading
from collections.abc import Iterator
from datetime import datetime
from typing import Literal

from reelwright.errors import FilmError
from reelwright.job.records.names import MOVIE_SUFFIXES, stem_of
from reelwright.store.base import Entry, Store
from reelwright.store.layout import ROOT, WORK, Layout
from reelwright.store.manifest import Document, Manifest, Record

Picture = Literal["prores-422-hq", "prores-4444", "dpx", "tiff", "exr", "h264"]
Format = Literal[Picture, "masks", "edl", "premis"]

RECEIPTS = f"{ROOT}/deliveries"
_SUFFIXES = MOVIE_SUFFIXES | {"masks": ".masks", "edl": ".edl", "premis": ".premis.xml"}


class Item(Record):
    key: str
    """A file, or a folder of frames."""
    made_from: str | None = None
    """Names the master's content. None while the item is being written."""
    made: datetime | None = None
    size: int = 0


class Receipt(Document):
    film: str
    source_sha256: str
    items: dict[Format, Item]


class Shelf:
    """The folder or prefix that films are delivered to."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self._naming = threading.Lock()
        self._claimed: set[str] = set()

    def claim(self, master: Manifest, formats: list[Format], content: str) -> dict[Format, Item]:
        """The film's items. Those of `formats` that are not there yet, or are outdated, have no `made_from`."""
        found = Receipt.load(self.store, _receipt_key(master.film))
        items = dict(found[0].items) if found and found[0].source_sha256 == master.source.sha256 else {}
        with self._naming:
            for format in formats:
                items[format] = self._item(master.film, format, items, content)
                self._claimed.add(items[format].key)
        self.record(master, items)
        return items

    def record(self, master: Manifest, items: dict[Format, Item]) -> None:
        receipt = Receipt(film=master.film, source_sha256=master.source.sha256, items=items)
        self.store.write(_receipt_key(master.film), receipt.to_bytes())

    def files(self, key: str) -> list[Entry]:
        entry = self.store.stat(key)
        return [entry] if entry else list(self._visible(key))

    def size(self, key: str) -> int:
        return sum(entry.size for entry in self.files(key))

    def foreign_file(self) -> str | None:
        """Any one that no delivery made."""
        receipts = (Receipt.load(self.store, entry.key) for entry in self._visible(RECEIPTS))
        own = {RECEIPTS, *(item.key for found in receipts if found for item in found[0].items.values())}
        keys = (entry.key for entry in self._visible(""))
        return next((key for key in keys if not own & {key, posixpath.dirname(key)} and not key.startswith(WORK)), None)

    def _visible(self, folder: str) -> Iterator[Entry]:
        return (entry for entry in self.store.list(folder) if not posixpath.basename(entry.key).startswith("."))

    def _item(self, film: str, format: Format, items: dict[Format, Item], content: str) -> Item:
        if item := items.get(format):
            size = self.size(item.key)
            if item.made_from == content and size == item.size:
                return item
            only_lacks_files = size < item.size and not self.store.stat(item.key)
            if item.made_from and size != item.size and not only_lacks_files:
                raise FilmError(f"{self.store.locate(item.key)} has changed since it was delivered; move it away")
            return Item(key=item.key)
        stem, suffix = stem_of(film), _SUFFIXES.get(format, "")
        taken = any(item.key == stem + suffix for item in items.values())
        key = f"{stem}-{format}{suffix}" if taken else stem + suffix
        if key in self._claimed or self.files(key):
            raise FilmError(f"{self.store.locate(key)} is no delivery of this film; move it away, or choose another -o")
        return Item(key=key)


def _receipt_key(film: str) -> str:
    return f"{RECEIPTS}/{Layout(film).slug}.json"
