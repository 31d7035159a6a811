"""Whether what the logs speak of is still there."""

import posixpath

from reelwright.errors import ReelwrightError
from reelwright.job.records.sources import open_parent
from reelwright.store import Store


def master_is_gone(dest: Store, film: str) -> bool:
    return not _holds(dest, film)


def source_is_gone(url: str) -> bool:
    """A source whose whole folder is out of this machine's reach may well be there for the workers."""
    try:
        store, key = open_parent(posixpath.dirname(url) if "*" in posixpath.basename(url) else url)
        folder = store.local_path("")
        store.check()
        return (folder is None or folder.is_dir()) and not _holds(store, key)
    except ReelwrightError:
        return False


def _holds(store: Store, key: str) -> bool:
    return bool(store.stat(key) or next(store.list(key), None))
