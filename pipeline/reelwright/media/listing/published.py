"""Opens an output as a film."""

import posixpath

from reelwright.errors import FilmError
from reelwright.media import suffixes
from reelwright.media.listing.films import CLUTTER
from reelwright.media.listing.frames import group_frames
from reelwright.media.source import FilmSource
from reelwright.media.suffixes import stem_of, suffix_of
from reelwright.store.base import Store

HELD_FRAMES = "held-frames.txt"
"""In a folder of frames: the names of the files that only repeat the frame before them, one a line."""


def open_output(store: Store, key: str) -> FilmSource:
    """A published file or folder of frames. Held frames are left out, so that frames count as in the source."""
    if entry := store.stat(key):
        return FilmSource(store, (entry,), (stem_of(key),))
    entries = {posixpath.basename(entry.key): entry for entry in store.list(key) if posixpath.dirname(entry.key) == key}
    frames = [
        entry for name, entry in entries.items() if suffix_of(name) in suffixes.FRAMES and not CLUTTER.search(name)
    ]
    if not frames:
        raise FilmError(f"{store.url}/{key}: it is missing; restore the film again")
    group = max(group_frames(frames), key=lambda group: len(group.files))
    sound = tuple(entries[name] for name in sorted(entries) if suffix_of(name) in suffixes.WAVES)
    numbers = group.numbers or (0,)
    if HELD_FRAMES not in entries or numbers[-1] - numbers[0] + 1 != len(numbers):
        return FilmSource(store, group.files, (key,), numbers, sound)
    held = set(store.read(entries[HELD_FRAMES].key)[0].decode(errors="replace").splitlines())
    places = [
        0,
        *(place for place, entry in enumerate(group.files) if place and posixpath.basename(entry.key) not in held),
    ]
    files = tuple(group.files[place] for place in places)
    return FilmSource(store, files, (key,), tuple(range(len(files))), sound, places=(*places, len(numbers)))
