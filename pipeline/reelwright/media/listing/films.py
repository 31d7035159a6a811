"""From a listing to films. A file is opened only where its name leaves open whose sound it is."""

import posixpath
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from reelwright.errors import StoreError
from reelwright.media import suffixes
from reelwright.media.formats import mxf
from reelwright.media.listing.atoms import join_atoms
from reelwright.media.listing.frames import Group, group_frames
from reelwright.media.listing.sound import assign_sound, is_mute, is_picture_folder, is_sound_folder, stray_notice
from reelwright.media.source import FilmSource
from reelwright.media.suffixes import stem_of, suffix_of
from reelwright.store.base import Entry, Store

# Hidden files, what operating systems and file servers leave about, and the masks and previews of an earlier run.
CLUTTER = re.compile(r"(^|/)(\.|(__MACOSX|@eaDir|\$RECYCLE\.BIN|#recycle|reelwright/films|reelwright/work)/)")
_DVD_PART = re.compile(r"((?:.*/)?VTS_[0-9]{2})_[1-9](\.VOB)", re.IGNORECASE | re.DOTALL)
_DVD_MENU = re.compile(r"(.*/)?(VTS_[0-9]{2}_0|VIDEO_TS)\.VOB", re.IGNORECASE | re.DOTALL)
# Fewer numbered files of an unknown kind than this are hardly a reel.
FEWEST_UNKNOWN = 5


@dataclass
class Listing:
    films: list[FilmSource] = field(default_factory=list)
    """In the order of their keys."""
    notices: list[str] = field(default_factory=list)
    """About what looks like picture or sound, and is part of no film."""


def find_films(store: Store, key: str = "", exclude: Iterable[str] = ()) -> list[FilmSource]:
    return list_films(store, key, exclude).films


def list_films(store: Store, key: str = "", exclude: Iterable[str] = ()) -> Listing:
    """The film at `key`, or those below it but outside the folders `exclude`."""
    key = key.strip("/")
    if key and (entry := store.stat(key)):
        return Listing([_named_file(store, entry)])
    excluded = tuple(f"{folder.strip('/')}/" for folder in exclude)
    listed = (entry for entry in store.list(key) if not entry.key.startswith(excluded))
    entries = sorted((entry for entry in listed if not CLUTTER.search(_within(key, entry.key))), key=_key)
    folders, finder = defaultdict(list), _Finder(store, key, {entry.key.casefold(): entry for entry in entries})
    for entry in entries:
        folders[posixpath.dirname(entry.key)].append(entry)
    films, strays = join_atoms(store, [film for own in folders.values() for film in finder.films(own)])
    films, notices = assign_sound(store, films, _sounds(entries), finder.labels)
    listing = Listing(notices=finder.notices + notices + [stray_notice(store, entry) for entry in strays])
    for film in sorted(films, key=lambda film: film.files[0].key):
        # The folder that was asked for has its neighbours outside the listing.
        listing.films.append(_with_neighbours(film, finder.labels, listing) if key and film.key == key else film)
    return listing


def _named_file(store: Store, entry: Entry) -> FilmSource:
    """A file that the user named is tried whatever its suffix."""
    name, suffix = posixpath.basename(entry.key), suffix_of(entry.key)
    beside = _existing(store, _sidecar_keys(entry.key, stem_of(entry.key)))
    numbers = (0,) if suffix in suffixes.FRAMES or (suffix in suffixes.UNREAD_FRAMES and suffix != ".gif") else ()
    film = FilmSource(store, (entry,), (stem_of(name), name), numbers, beside=beside)
    if part := _DVD_PART.fullmatch(entry.key):
        parts = _existing(store, (f"{part[1]}_{number}{part[2]}" for number in range(1, 10)))
        return _dvd_title(film, parts) if len(parts) > 1 and parts[0].key == entry.key else film
    if suffix == ".mxf" and not entry.cold and mxf.is_atom(film.read_file(entry, mxf.HEAD_BYTES)):
        others = [other for other in _neighbours(store, entry.key)[0] if other.key != entry.key]
        joined = join_atoms(store, [film, *(FilmSource(store, (other,), ()) for other in others)])[0]
        return next((found for found in joined if found.files == film.files), film)
    spellings = (".WAV", ".wav", ".bwf", ".w64", ".aif", ".aiff", ".flac")
    sound = _existing(store, (stem_of(entry.key) + own for own in spellings)) if not numbers else ()
    # Where letter case does not count, two spellings find one file.
    sound = tuple({own.key.casefold(): own for own in sound}.values())
    return replace(film, sound=sound) if sound and is_mute(store, entry) else film


def _with_neighbours(film: FilmSource, labels: dict[str, str], listing: Listing) -> FilmSource:
    store = film.store
    film = replace(film, beside=tuple(dict.fromkeys(film.beside + _existing(store, _sidecar_keys(film.key)))))
    if film.sound:
        return film
    files, folders = _neighbours(store, film.key)
    # What lies in the other folders is unknown, but each may hold a film that bears its name.
    others = [folder for folder in folders if folder != film.key and not is_sound_folder(folder)]
    rivals = [
        FilmSource(store, (replace(film.files[0], key=f"{folder}/0{suffix_of(film.files[0].key)}"),), (), (0, 1))
        for folder in others
        if not is_picture_folder(folder) or _numbers(folder) != _numbers(film.key)
    ]
    sounds = _sounds(files)
    (film, *rivals), _ = assign_sound(store, [film, *rivals], sounds, labels)
    taken = {entry for rival in rivals for entry in rival.sound}
    if not film.sound and (left := [entry for entry in sounds if entry not in taken]):
        listing.notices.append(stray_notice(store, left[0]))
    return film


def _numbers(folder: str) -> list[str]:
    return re.findall("[0-9]+", posixpath.basename(folder))


def _neighbours(store: Store, key: str) -> tuple[list[Entry], Sequence[str]]:
    """The files beside `key` and in the sound folders there, and the folders beside it."""
    try:
        files, folders = store.children(posixpath.dirname(key))
        files = [*files, *(entry for folder in filter(is_sound_folder, folders) for entry in store.children(folder)[0])]
    except StoreError:  # One may have the right to read only what was asked for.
        return [], []
    return sorted((entry for entry in files if not CLUTTER.search(posixpath.basename(entry.key))), key=_key), folders


class _Finder:
    """Makes films of each folder's files, as yet without sound."""

    def __init__(self, store: Store, root: str, by_key: Mapping[str, Entry]) -> None:
        self._store, self._root, self._by_key = store, root, by_key
        self.notices: list[str] = []
        self.labels: dict[str, str] = {}
        """What each sequence's names have before their number, by its first key."""

    def films(self, entries: Sequence[Entry]) -> Iterator[FilmSource]:
        videos = list(self._videos(entries))
        yield from videos
        known = suffixes.FRAMES | suffixes.UNREAD_FRAMES.keys()
        groups = group_frames(entry for entry in entries if suffix_of(entry.key) in known)
        sequences, lone = [group for group in groups if group.numbers], [g.files[0] for g in groups if not g.numbers]
        if len(groups) == len(lone) == 1 and not videos and re.search("0[0-9]{2}$", stem_of(lone[0].key)):
            sequences, lone = [replace(groups[0], numbers=(0,))], []
        yield from (self._sequence(group, alone=len(sequences) == 1) for group in sequences)
        for group in sequences:
            begun = re.compile(re.escape(group.prefix) + "[0-9]{3}")
            alike = (entry for entry in lone if suffix_of(entry.key) == suffix_of(group.files[0].key))
            if odd := [entry for entry in alike if begun.match(posixpath.basename(entry.key))]:
                self._pass_over(odd, "the name is like those of the frames there, but has no place in their order")
                lone = [entry for entry in lone if entry not in odd]
        # A lone scan is a film of one frame. A lone JPEG or PNG is a poster or a thumbnail.
        yield from (self._single(entry, (0,)) for entry in lone if suffix_of(entry.key) in suffixes.SCANS)
        if len(posters := [entry for entry in lone if suffix_of(entry.key) not in suffixes.SCANS]) > 1:
            self._pass_over(posters, "their names give no order; if they are frames, number them")
        other = known | suffixes.VIDEOS | suffixes.UNREAD_VIDEOS.keys() | suffixes.SOUNDS | suffixes.LOSSY_SOUNDS
        unknown = [entry for entry in entries if suffix_of(entry.key) not in other | suffixes.PAPERS]
        for files in [group.files for group in group_frames(unknown)] + [
            [entry for entry in unknown if suffix_of(entry.key)[1:].isdecimal()]
        ]:
            if len(files) >= FEWEST_UNKNOWN:
                self._pass_over(files, "their kind is unknown; if they are frames, convert them to TIFF or DPX")

    def _videos(self, entries: Sequence[Entry]) -> Iterator[FilmSource]:
        titles = defaultdict(list)
        for entry in entries:
            if part := _DVD_PART.fullmatch(entry.key):
                titles[part[1].casefold()].append(entry)
            elif _DVD_MENU.fullmatch(entry.key):
                self._pass_over([entry], "it is a DVD's menu; name it to have it restored")
            elif suffix_of(entry.key) in suffixes.VIDEOS:
                yield self._single(entry)
            elif advice := suffixes.UNREAD_VIDEOS.get(suffix_of(entry.key)):
                self._pass_over([entry], f"its format is not supported; {advice}")
        for parts in titles.values():
            yield _dvd_title(self._single(parts[0]), parts) if len(parts) > 1 else self._single(parts[0])

    def _single(self, entry: Entry, numbers: tuple[int, ...] = ()) -> FilmSource:
        name, beside = _within(self._root, entry.key), self._listed(_sidecar_keys(entry.key, stem_of(entry.key)))
        return FilmSource(self._store, (entry,), (stem_of(name), name), numbers, beside=beside)

    def _sequence(self, group: Group, alone: bool) -> FilmSource:
        first = group.files[0].key
        folder, suffix = posixpath.dirname(first), suffix_of(first)
        name = _within(self._root, folder) or posixpath.basename(folder or self._store.url) or "frames"
        label = self.labels[first] = group.prefix.strip(" ._-")
        names: tuple[str, ...] = (name, f"{name}.{label or 'frames'}", f"{name}.{label or 'frames'}{suffix}")
        if not alone and (group.tail or suffix not in suffixes.FRAMES):  # The plain sequence keeps the folder's name.
            names = (f"{name}.{label or 'frames'}{group.tail or suffix}", *names)
        own = [posixpath.join(folder, label)] if label else []
        own += [folder, posixpath.join(folder, posixpath.basename(name))] if alone else []
        return FilmSource(self._store, group.files, names, group.numbers, beside=self._listed(_sidecar_keys(*own)))

    def _listed(self, keys: Iterable[str]) -> tuple[Entry, ...]:
        return tuple(dict.fromkeys(filter(None, (self._by_key.get(key.casefold()) for key in keys))))

    def _pass_over(self, entries: Sequence[Entry], cause: str) -> None:
        which = f" and {len(entries) - 1} more are" if len(entries) > 1 else " is"
        self.notices.append(f"{self._store.locate(entries[0].key)}{which} passed over: {cause}")


def _dvd_title(first: FilmSource, parts: Sequence[Entry]) -> FilmSource:
    """A disc splits a title at each gigabyte, in mid-frame."""
    return replace(first, files=tuple(parts), names=(first.name[:-2], *first.names))


def _sounds(entries: Iterable[Entry]) -> list[Entry]:
    known = suffixes.SOUNDS | suffixes.LOSSY_SOUNDS
    return [entry for entry in entries if suffix_of(entry.key) in known]


def _existing(store: Store, keys: Iterable[str]) -> tuple[Entry, ...]:
    return tuple(filter(None, map(store.stat, keys)))


def _sidecar_keys(*stems: str) -> list[str]:
    return [stem + suffix for stem in dict.fromkeys(stems) for suffix in suffixes.SIDECARS]


def _within(root: str, key: str) -> str:
    return key[len(root) :].lstrip("/")


def _key(entry: Entry) -> str:
    return entry.key
