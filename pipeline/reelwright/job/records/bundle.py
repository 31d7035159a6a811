"""Checkpoint files: a few named parts in a ZIP file, whose CRCs show any damage."""

import io
import zipfile
from collections.abc import Mapping

from reelwright.store.base import MissingError, Store
from reelwright.store.manifest import NewerFormatError

FORMAT_VERSION = 1


def write_bundle(store: Store, key: str, parts: Mapping[str, bytes]) -> None:
    store.write(key, pack_bundle(parts))


def pack_bundle(parts: Mapping[str, bytes]) -> bytes:
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, data in {"format_version": b"%d" % FORMAT_VERSION, **parts}.items():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED, compresslevel=1)
        archive.writestr(zipfile.ZipInfo("parts"), "\n".join(parts))
    return packed.getvalue()


def read_bundle(store: Store, key: str) -> dict[str, bytes] | None:
    """None if it is missing or damaged: either way its work is done again."""
    try:
        data, _ = store.read(key)
    except MissingError:
        return None
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if int(archive.read("format_version")) <= FORMAT_VERSION:
                return {name: archive.read(name) for name in archive.read("parts").decode().splitlines()}
    except Exception:  # zipfile has a different error for each header field that can be wrong
        return None
    raise NewerFormatError(store.locate(key))
