"""The films that are published in a DEST."""

import difflib
import os
import posixpath

from reelwright.errors import UsageError
from reelwright.job.records.names import stem_of
from reelwright.store.base import Store
from reelwright.store.layout import FILMS
from reelwright.store.manifest import Manifest, read_manifest


def published_films(dest: Store) -> list[str]:
    """Masters and derived copies."""
    folders = (posixpath.split(entry.key) for entry in dest.list(FILMS))
    return sorted(folder.removeprefix(f"{FILMS}/") for folder, name in folders if name == "manifest.json")


def nothing_published(dest: Store) -> UsageError:
    return UsageError(f"{dest.url}: no film is published there; give the folder that `restore -o` was given.")


def find_master(dest: Store, film: str) -> Manifest:
    """By its path within DEST, its whole path, or either without the suffix."""
    dest.check()
    whole = os.path.abspath(film) if dest.local_path("") else film
    films = published_films(dest)
    for wanted in (posixpath.normpath(film), whole.removeprefix(f"{dest.url}/")):
        names = [wanted] if wanted in films else [name for name in films if posixpath.splitext(name)[0] == wanted]
        found = [manifest for name in names if (manifest := read_manifest(dest, name))]
        if len({manifest.first_master for manifest in found}) == 1:
            manifest = min(found, key=lambda each: bool(each.home))
            if manifest.derived_from:
                raise UsageError(f"{manifest.film} is a derived copy; name its master, {manifest.derived_from}.")
            return manifest
    near = difflib.get_close_matches(film, films, 1)
    advice = f"did you mean {near[0]}?" if near else "give the master's path within DEST."
    raise UsageError(f"{dest.url} has no published film {film}; {advice}")


def formats_of(dest: Store, master: Manifest) -> list[Manifest]:
    """Every master of the same film, the first one first."""
    names = [name for name in published_films(dest) if name.startswith(stem_of(master.first_master))]
    found = [
        each
        for each in filter(None, (read_manifest(dest, name) for name in names))
        if (each.kind, each.first_master, each.source.sha256) == ("master", master.first_master, master.source.sha256)
    ]
    return sorted(found, key=lambda each: bool(each.home))
