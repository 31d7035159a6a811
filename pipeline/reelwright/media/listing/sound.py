"""Decides which film each sound file belongs to: by its name, by where it lies, and at last by its length."""

import posixpath
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import av

from reelwright.errors import ReelwrightError
from reelwright.media import suffixes
from reelwright.media.read.demuxing import open_media, open_sound
from reelwright.media.read.sound import stated_seconds
from reelwright.media.source import FilmSource
from reelwright.media.suffixes import stem_of, suffix_of
from reelwright.store.base import Entry, Store

# These say what a file or folder holds, and not which film.
_PICTURE_WORDS = re.compile("dpx|tiff?|exr|png|jpe?g|images?|img|pictures?|pic|frames|video|bild|[0-9]+x[0-9]+")
_SOUND_WORDS = re.compile("audio|sounds?|soundtracks?|snd|wavs?|wave|bwf|aiff?|flac|ton|son|mag|optical")
SOUND_SPEEDS = (18, 24, 25, 30)
LENGTH_TOLERANCE = 0.02

Words = tuple[str | int, ...]


def is_sound_folder(folder: str) -> bool:
    return any(_SOUND_WORDS.fullmatch(word) for word in _split(posixpath.basename(folder)))


def is_picture_folder(folder: str) -> bool:
    return any(_PICTURE_WORDS.fullmatch(word) for word in _split(posixpath.basename(folder)))


def assign_sound(
    store: Store, films: Sequence[FilmSource], sounds: Sequence[Entry], labels: dict[str, str]
) -> tuple[list[FilmSource], list[str]]:
    """The films with their sound, and a notice for each file that is left. `labels` are by a sequence's first key."""
    below = defaultdict(list)
    for film in films:
        for folder in _ancestors(film.files[0].key) if len(film.numbers) != 1 or film.files[0].key in labels else ():
            below[folder].append(film)
    places, claims, notices = dict[str, _Place](), defaultdict(list), []
    for entry in sounds:
        base = next((folder for folder in _ancestors(entry.key) if folder in below), "")
        place = places[base] = places.get(base) or _Place(store, base, below.get(base, []), labels)
        owners, by_guess = place.owners(entry) if suffix_of(entry.key) in suffixes.SOUNDS else ([], False)
        if len(owners) == 1:
            claims[owners[0].files[0].key].append(((-len(base), by_guess), entry))
        elif owners:
            cause = f"it might belong to {owners[0].url} or to {owners[1].url}, so it is not used"
            notices.append(f"{store.locate(entry.key)}: {cause}; put it in a folder with only its film's frames")
        else:
            notices.append(stray_notice(store, entry))
    assigned = []
    for film in films:
        claimed = claims[film.files[0].key]
        nearest = min((distance for distance, _ in claimed), default=None)
        assigned.append(replace(film, sound=film.sound + tuple(entry for far, entry in claimed if far == nearest)))
        unused = (store.locate(entry.key) for far, entry in claimed if far != nearest)
        notices += [f"{url}: it is not used, since {film.url} has sound that lies nearer" for url in unused]
    return assigned, notices


def stray_notice(store: Store, entry: Entry) -> str:
    cause = "it is lossy sound" if suffix_of(entry.key) in suffixes.LOSSY_SOUNDS else "this sound belongs to no film"
    return f"{store.locate(entry.key)}: {cause}, so it is not used; a scan takes lossless sound in its own folder"


def is_mute(store: Store, entry: Entry) -> bool:
    with suppress(ReelwrightError, av.FFmpegError), open_media(store, entry.key, entry.version) as container:
        return not container.streams.audio
    return False


class _Place:
    """A folder, and the films in and below it."""

    def __init__(self, store: Store, folder: str, films: Sequence[FilmSource], labels: dict[str, str]) -> None:
        self._store, self._folder = store, folder
        self._scans = [film for film in films if film.is_sequence]
        self._videos = defaultdict(list)
        self._named: dict[Words, list[FilmSource]] = defaultdict(list)
        self._begun: dict[Words, list[FilmSource]] = defaultdict(list)
        for film in films:
            key = film.files[0].key
            if not film.is_sequence:
                self._videos[stem_of(key)].append(film)
                continue
            for words in _names([*self._between(key), labels.get(key, "")]):
                self._named[words].append(film)
                for length in range(1, len(words)):
                    self._begun[words[:length]] += [] if isinstance(words[length], int) else [film]

    def owners(self, sound: Entry) -> tuple[list[FilmSource], bool]:
        """The films that it may belong to, and whether only its length speaks for them."""
        path = self._between(sound.key)
        own = _names([*path, stem_of(posixpath.basename(sound.key))])
        beside = [scan for scan in self._scans if not path and not self._between(scan.files[0].key)]
        if found := self._namesakes(own) or beside:
            return _likeliest(found, beside), False
        # `reel2.wav` is not the sound of `reel1`, even where that is the only film.
        kinds = {_without_numbers(words) for words in own if _without_numbers(words) != words}
        numbered = {
            film.files[0].key
            for words in self._named
            if _without_numbers(words) in kinds
            for film in self._named[words]
        }
        scans = [scan for scan in self._scans if scan.files[0].key not in numbered]
        packed = [scan for scan in scans if all(map(is_picture_folder, self._between(scan.files[0].key)))]
        if packed and all(map(is_sound_folder, path)):
            return _likeliest(packed, beside), False
        if videos := self._videos.get(stem_of(sound.key)):
            return [video for video in videos if not video.sound and is_mute(self._store, video.files[0])], False
        seconds = self._seconds(sound) if scans and len(path) <= 1 else 0
        fitting = [scan for scan in scans if any(_lasts(scan, rate, seconds) for rate in SOUND_SPEEDS)]
        return _likeliest(fitting, beside), True

    def _namesakes(self, names: set[Words]) -> list[FilmSource]:
        """Those whose names share most with one of these: `r1_mix.wav` goes with `r1`, but `r_1.wav` not with `r`."""
        for length in range(max(map(len, names), default=0), 0, -1):
            starts = [words for words in names if len(words) > length and not isinstance(words[length], int)]
            whole = [words for words in names if len(words) == length]
            for index, wanted in ((self._named, whole + starts), (self._begun, whole)):
                if found := {film.files[0].key: film for words in wanted for film in index.get(words[:length], ())}:
                    return [found[key] for key in sorted(found)]
        return []

    def _between(self, key: str) -> list[str]:
        return [folder for folder in key[len(self._folder) :].split("/")[:-1] if folder]

    def _seconds(self, sound: Entry) -> float:
        with suppress(ReelwrightError, av.FFmpegError, IndexError), open_sound(self._store, sound) as container:
            return stated_seconds(container)
        return 0.0


def _likeliest(films: Sequence[FilmSource], beside: Sequence[FilmSource]) -> list[FilmSource]:
    """A scan comes before its JPEG proxies, and frames in the sound's own folder before others."""

    def rank(film: FilmSource) -> tuple[bool, bool, bool]:
        suffix = suffix_of(film.files[0].key)
        return any(film is near for near in beside), suffix in suffixes.SCANS, suffix in suffixes.FRAMES

    best = max(map(rank, films), default=None)
    return [film for film in films if rank(film) == best]


def _lasts(scan: FilmSource, rate: int, seconds: float) -> bool:
    return bool(seconds) and abs(len(scan.files) - rate * seconds) <= LENGTH_TOLERANCE * len(scan.files) + 0.5


def _ancestors(key: str) -> Iterator[str]:
    while key:
        key = posixpath.dirname(key)
        yield key


def _split(name: str) -> list[str]:
    return re.findall(r"[0-9]+x[0-9]+|[0-9]+|[^\W\d_]+", name.casefold())


def _names(texts: Sequence[str]) -> set[Words]:
    """`Reel_01_DPX` and `reel1` are one name. So are `frames` and `frames`, though nothing is left of them."""
    names: set[Words] = set()
    for words in map(_split, texts):
        own = [word for word in words if not _PICTURE_WORDS.fullmatch(word) and not _SOUND_WORDS.fullmatch(word)]
        names.add(tuple(int(word) if word.isdecimal() else word for word in own or words))
    return names - {()}


def _without_numbers(words: Words) -> Words:
    return tuple(0 if isinstance(word, int) else word for word in words)
