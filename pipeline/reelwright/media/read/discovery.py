"""Finds the films in a folder or prefix from its listing alone."""

import posixpath
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import PurePosixPath

from reelwright.errors import FilmError
from reelwright.media.source import FilmSource
from reelwright.store.base import Entry, Store

VIDEO_SUFFIXES = frozenset(
    {".mkv", ".webm", ".mov", ".qt", ".mp4", ".m4v", ".3gp", ".mj2", ".mxf", ".avi", ".dv", ".dif", ".nut", ".y4m"}
    | {".mpg", ".mpeg", ".vob", ".mod", ".m2v", ".ts", ".m2t", ".m2ts", ".mts", ".asf", ".wmv", ".flv", ".ogv"}
)
SCAN_SUFFIXES = frozenset({".dpx", ".exr", ".tif", ".tiff"})
FRAME_SUFFIXES = SCAN_SUFFIXES | {".png", ".jpg", ".jpeg"}
SOUND_SUFFIXES = frozenset({".wav", ".bwf"})
SIDECAR_SUFFIXES = (".md5", ".sha256", ".toml", ".reelwright.toml")

# Hidden files, what operating systems and file servers leave about, and the masks and previews of an earlier run.
_CLUTTER = re.compile(r"(^|/)(\.|(__MACOSX|@eaDir|\$RECYCLE\.BIN|#recycle|reelwright/films|reelwright/work)/)")
_NUMBER_AT_END = re.compile(r"(.*?)([0-9]+)()", re.DOTALL)
_NUMBER_WITHIN = re.compile(r"(.*?)([0-9]{3,})((?:[^0-9]+[0-9]{0,2})*+)", re.DOTALL)


def find_films(store: Store, key: str = "", exclude: Iterable[str] = ()) -> list[FilmSource]:
    """The film at `key`, or those below it but outside the folders `exclude`, in the order of their keys."""
    key = key.strip("/")
    if key and (entry := store.stat(key)):
        return [_named_file(store, entry)]
    excluded = tuple(f"{folder.strip('/')}/" for folder in exclude)
    listing = {
        entry.key: entry
        for entry in store.list(key)
        if not entry.key.startswith(excluded) and not _CLUTTER.search(_within(key, entry.key))
    }
    folders = defaultdict(list)
    for listed in sorted(listing):
        folders[posixpath.dirname(listed)].append(listing[listed])
    by_key = {listed.casefold(): entry for listed, entry in listing.items()}
    films = [film for entries in folders.values() for film in _films_in_folder(store, key, entries, by_key)]
    # The folder that was asked for has its neighbours outside the listing.
    films = [_with_neighbours(film) if key and film.key == key else film for film in films]
    return sorted(films, key=lambda film: film.files[0].key)


def open_output(store: Store, key: str) -> FilmSource:
    """A published file or folder of frames."""
    if entry := store.stat(key):
        return FilmSource(store, (entry,), (_stem(key),))
    entries = [entry for entry in store.list(key) if posixpath.dirname(entry.key) == key]
    frames = [entry for entry in entries if _suffix(entry.key) in FRAME_SUFFIXES and not _CLUTTER.search(entry.key)]
    if not frames:
        raise FilmError(f"{store.url}/{key}: it is missing; restore the film again")
    _, numbered = max(_group_frames(frames), key=lambda group: len(group[1]))
    numbers, files = zip(*numbered, strict=True)
    sound = sorted((entry for entry in entries if _suffix(entry.key) in SOUND_SUFFIXES), key=lambda entry: entry.key)
    return FilmSource(store, files, (key,), numbers, tuple(sound))


def _named_file(store: Store, entry: Entry) -> FilmSource:
    """A file that the user named is tried whatever its suffix."""
    name = posixpath.basename(entry.key)
    beside = tuple(filter(None, map(store.stat, _sidecar_keys(entry.key, _stem(entry.key)))))
    numbers = (0,) if _suffix(name) in FRAME_SUFFIXES else ()
    return FilmSource(store, (entry,), (_stem(name), name), numbers, beside=beside)


def _with_neighbours(film: FilmSource) -> FilmSource:
    sound = film.sound or tuple(filter(None, [film.store.stat(f"{film.key}.wav")]))
    beside = tuple(filter(None, map(film.store.stat, _sidecar_keys(film.key))))
    return replace(film, sound=sound, beside=tuple(dict.fromkeys(film.beside + beside)))


def _films_in_folder(
    store: Store, root: str, entries: Sequence[Entry], by_key: Mapping[str, Entry]
) -> Iterator[FilmSource]:
    def listed(keys: Iterable[str]) -> tuple[Entry, ...]:
        return tuple(dict.fromkeys(by_key[key.casefold()] for key in keys if key.casefold() in by_key))

    def single(entry: Entry, numbers: tuple[int, ...] = ()) -> FilmSource:
        name, beside = _within(root, entry.key), listed(_sidecar_keys(entry.key, _stem(entry.key)))
        return FilmSource(store, (entry,), (_stem(name), name), numbers, beside=beside)

    videos = [entry for entry in entries if _suffix(entry.key) in VIDEO_SUFFIXES]
    yield from map(single, videos)

    folder = posixpath.dirname(entries[0].key)
    name = _within(root, folder) or posixpath.basename(folder or store.url) or "frames"
    groups = _group_frames([entry for entry in entries if _suffix(entry.key) in FRAME_SUFFIXES])
    waves = tuple(entry for entry in entries if _suffix(entry.key) in SOUND_SUFFIXES)
    sequences = [group for group in groups if len(group[1]) > 1]
    if len(groups) == 1 and not sequences and not videos and re.search("0[0-9]{2}$", _stem(groups[0][1][0][1].key)):
        sequences = groups
    else:
        # A lone scan is a film of one frame. A lone JPEG or PNG is a poster or a thumbnail.
        lone = [frames[0][1] for _, frames in groups if len(frames) == 1]
        yield from (single(entry, (0,)) for entry in lone if _suffix(entry.key) in SCAN_SUFFIXES)

    for prefix, frames in sequences:
        numbers, files = zip(*frames, strict=True)
        label, suffix = prefix.strip(" ._-"), _suffix(files[0].key)
        names = (name, f"{name}.{label or 'frames'}", f"{name}.{label or 'frames'}{suffix}")
        own = [posixpath.join(folder, label)] if label else []
        if len(sequences) == 1:
            sound = waves or listed([f"{folder}.wav"])
            own += [folder, posixpath.join(folder, posixpath.basename(name))]
        else:
            sound = listed(f"{stem}.wav" for stem in own) or (waves if len(waves) == 1 and not videos else ())
            sound = () if _belongs_to_another(sound, label, sequences) else sound
        yield FilmSource(store, files, names, numbers, sound, listed(_sidecar_keys(*own)))


Group = tuple[str, list[tuple[int, Entry]]]
"""What the names have before their number, and the frames with their numbers."""


def _belongs_to_another(sound: Sequence[Entry], label: str, sequences: Sequence[Group]) -> bool:
    others = {prefix.strip(" ._-").casefold() for prefix, _ in sequences} - {label.casefold()}
    return any(PurePosixPath(entry.key).stem.casefold() in others for entry in sound)


def _group_frames(entries: Sequence[Entry]) -> list[Group]:
    """Names that differ only in a number belong together. The number at the end is tried first."""
    groups: list[Group] = []
    for pattern in (_NUMBER_AT_END, _NUMBER_WITHIN):
        alike, left = defaultdict(list), []
        for entry in entries:
            if match := pattern.fullmatch(_stem(posixpath.basename(entry.key))):
                alike[match[1], match[3], _suffix(entry.key)].append((int(match[2]), entry))
            else:
                left.append(entry)
        for (prefix, _, _), frames in alike.items():
            if len(frames) > 1:
                groups.append((prefix, sorted(frames, key=lambda frame: frame[0])))
            else:
                left.append(frames[0][1])
        entries = left
    return groups + [("", [(0, entry)]) for entry in entries]


def _sidecar_keys(*stems: str) -> list[str]:
    return [stem + suffix for stem in dict.fromkeys(stems) for suffix in SIDECAR_SUFFIXES]


def _within(root: str, key: str) -> str:
    return key[len(root) :].lstrip("/")


def _stem(key: str) -> str:
    return posixpath.splitext(key)[0]


def _suffix(key: str) -> str:
    return posixpath.splitext(key)[1].lower()
