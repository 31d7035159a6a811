"""Folders and S3 buckets behind one interface."""

import os
import re

from reelwright.errors import UsageError
from reelwright.store.base import ABSENT, ColdError, ConflictError, Entry, MissingError, Store
from reelwright.store.folder import FolderStore
from reelwright.store.settings import StorageSettings

__all__ = ["ABSENT", "ColdError", "ConflictError", "Entry", "MissingError", "StorageSettings", "Store", "open_store"]


def open_store(url: str | os.PathLike[str], settings: StorageSettings | None = None) -> Store:
    """The store at a path or an `s3://bucket/prefix`. Nothing is read or created yet."""
    url = os.fspath(url)
    if not url:
        raise UsageError("A path is empty: name a file, a folder or s3://bucket/prefix.")
    scheme = re.match(r"([A-Za-z][A-Za-z0-9+.-]+)://", url)
    if not scheme:
        return FolderStore(url)
    # Neither message repeats the URL, which may hold a password or a signature.
    if scheme[1].lower() != "s3":
        raise UsageError(f"{scheme[0]} addresses are not supported: use a path or s3://bucket/prefix.")
    bucket, _, prefix = url[scheme.end() :].partition("/")
    if not re.fullmatch(r"[A-Za-z0-9._-]+", bucket):
        raise UsageError("An s3:// address must start with a bucket's name; credentials go in the AWS variables.")

    from reelwright.store.s3 import S3Store  # boto3 is slow to import

    return S3Store(bucket, prefix.strip("/"), settings or StorageSettings())
