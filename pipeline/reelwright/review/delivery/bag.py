"""A delivery as a BagIt bag."""

from collections.abc import Iterator
from contextlib import contextmanager

import bagit

from reelwright.errors import StoreError, UsageError
from reelwright.review.delivery.receipts import Shelf
from reelwright.store import Store, open_store


@contextmanager
def payload_of(target: Store, bag: bool) -> Iterator[Shelf]:
    """Where the films go. A bag stays a bag, and its manifests are written when the block has ended."""
    folder, is_bag = target.local_path(""), bool(target.stat("bagit.txt"))
    if not bag and not is_bag:
        yield Shelf(target)
        return
    if folder is None:
        raise UsageError(f"{target.url}: a bag is made in a folder. Deliver to one, and upload that.")
    shelf = Shelf(open_store(folder / "data") if is_bag else target)
    if foreign := shelf.foreign_file():
        raise UsageError(f"{shelf.store.locate(foreign)} would become part of the bag. Choose an empty folder for -o.")
    yield shelf
    try:
        if is_bag:
            bagit.Bag(str(folder)).save(manifests=True)
        elif next(target.list(), None):
            bagit.make_bag(str(folder), checksums=["sha256"])
    except (bagit.BagError, OSError, RuntimeError) as error:
        raise StoreError(f"{folder}: the films are there, but the bag could not be made ({error})") from error
