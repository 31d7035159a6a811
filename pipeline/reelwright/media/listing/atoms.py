"""Puts together the files of an MXF OP-Atom clip, which holds each track in a file of its own."""

import posixpath
import re
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import av

from reelwright.errors import ReelwrightError
from reelwright.media.formats import mxf
from reelwright.media.listing.sound import is_sound_folder
from reelwright.media.read.demuxing import open_media, picture_streams
from reelwright.media.source import FilmSource
from reelwright.media.suffixes import stem_of, suffix_of
from reelwright.store.base import Entry, Store

READERS = 16
# Seconds by which the files of one clip may differ.
SLACK = 0.1
_TRACK_MARK = re.compile(r"[ ._-]?(video|audio|[va][0-9]{0,2})(\.?[0-9a-f.]{8,})?$")
# A watched folder is listed again and again, and a file of one version stays what it is.
_known: dict[tuple[str, str], "_Atom | None"] = {}


@dataclass(frozen=True)
class _Atom:
    is_sound: bool
    clip: str
    """The material package's UMID."""
    seconds: float


def join_atoms(store: Store, films: Sequence[FilmSource]) -> tuple[list[FilmSource], list[Entry]]:
    """The films with their sound, and the MXF files with only sound that belong to no one of them."""
    entries = [film.files[0] for film in films if suffix_of(film.files[0].key) == ".mxf"]
    with ThreadPoolExecutor(READERS) as readers:
        atoms = {
            entry: atom
            for entry, atom in zip(entries, readers.map(partial(_atom, store), entries), strict=True)
            if atom
        }
    pictures, sound, strays = defaultdict(list), defaultdict[Entry, list[Entry]](list), list[Entry]()
    for entry, atom in atoms.items():
        if not atom.is_sound:
            folder = posixpath.dirname(entry.key)
            for place in (folder, f"{posixpath.dirname(folder)}/*"):
                pictures[place].append(entry)
    for entry in (entry for entry, atom in atoms.items() if atom.is_sound):
        folder = posixpath.dirname(entry.key)
        near = pictures[folder] or pictures[f"{posixpath.dirname(folder)}/*"]
        owners = _owners(entry, near + pictures[posixpath.dirname(folder)] * is_sound_folder(folder), atoms)
        (sound[owners[0]] if len(owners) == 1 else strays).append(entry)
    kept = [film for film in films if not (own := atoms.get(film.files[0])) or not own.is_sound]
    return [replace(film, sound=tuple(sound[film.files[0]])) if sound[film.files[0]] else film for film in kept], strays


def _owners(sound: Entry, pictures: Sequence[Entry], atoms: dict[Entry, _Atom]) -> list[Entry]:
    """Cameras and Avid give a clip's files one UMID. Other writers leave only their names and lengths to go by."""
    own, name = atoms[sound], stem_of(posixpath.basename(sound.key)).casefold()
    same_clip = [entry for entry in pictures if own.clip and atoms[entry].clip == own.clip]
    if len(same_clip) == 1:
        return same_clip
    stems = {entry: stem_of(posixpath.basename(entry.key)).casefold() for entry in same_clip or pictures}
    # P2 adds the track's number to the picture's name.
    named = [entry for entry, stem in stems.items() if stem == name[:-2] or _clip_name(stem) == _clip_name(name)]
    return named or [entry for entry in stems if len(stems) == 1 and abs(atoms[entry].seconds - own.seconds) <= SLACK]


def _clip_name(stem: str) -> str:
    return _TRACK_MARK.sub("", stem)


def _atom(store: Store, entry: Entry) -> _Atom | None:
    """None for any other file, and for one that cannot be read, whose fault its probe will name."""
    known = store.locate(entry.key), entry.version
    if known not in _known and not entry.cold:
        with suppress(ReelwrightError, av.FFmpegError):
            _known[known] = _read_atom(store, entry)
    return _known.get(known)


def _read_atom(store: Store, entry: Entry) -> _Atom | None:
    with store.open(entry.key, entry.version) as file:
        if not mxf.may_be_sound(file.read(mxf.HEAD_BYTES)):
            return None
    with open_media(store, entry.key, entry.version) as container:
        has_picture, has_sound = bool(picture_streams(container)), bool(container.streams.audio)
        clip, seconds = container.metadata.get("material_package_umid", ""), (container.duration or 0) / av.time_base
    return _Atom(has_sound, clip, seconds) if has_picture != has_sound else None
