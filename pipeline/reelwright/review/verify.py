"""Decodes what is published, and compares it with what was recorded."""

import hashlib
import posixpath
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

from reelwright.errors import FilmError, ReelwrightError, UsageError
from reelwright.job.records.checksums import parse_checksums
from reelwright.job.runner import Stopped, Worker
from reelwright.job.steps import fixity
from reelwright.job.steps.heartbeat_store import WatchedStore
from reelwright.media import FilmInfo, FilmSource, frame_md5, open_output, probe, read_frames
from reelwright.store.base import MissingError, Store
from reelwright.store.layout import FILMS, TABLES, Layout
from reelwright.store.manifest import Manifest, read_manifest

# Frames: one thread's share at a time.
RANGE_FRAMES = 250
NAMED_FRAMES = 10

Spread = Callable[[Callable[[range], list[int]], Sequence[range]], Iterator[list[int]]]


@dataclass(frozen=True)
class Finding:
    film: str
    frames: int = 0
    damaged_frames: tuple[int, ...] = ()
    faults: tuple[str, ...] = ()
    """In words. There are none if the film is sound."""


def published_films(dest: Store) -> list[str]:
    folders = (posixpath.split(entry.key) for entry in dest.list(FILMS))
    return sorted(folder.removeprefix(f"{FILMS}/") for folder, name in folders if name == "manifest.json")


def verify(dest: Store, threads: int = 1) -> Generator[Finding, None, None]:
    """A finding for each master and derived copy, in the order of their names."""
    dest.check()
    if not (films := published_films(dest)):
        raise UsageError(f"{dest.url}: no film is published there; give the folder that `restore -o` was given.")
    abandoned = False

    def stop_if_abandoned(frames: int) -> None:
        if abandoned:
            raise Stopped

    store = WatchedStore(dest, Worker(on_frames=stop_if_abandoned))
    with ThreadPoolExecutor(threads) as decoders, ThreadPoolExecutor(threads) as checkers:
        try:
            yield from checkers.map(partial(_verify_film, store, decoders.map), films)
        finally:
            abandoned = True


def _verify_film(dest: Store, spread: Spread, film: str) -> Finding:
    try:
        manifest = read_manifest(dest, film)
        if manifest is None:
            return Finding(film, faults=("its manifest was removed a moment ago",))
        expected, output = _recorded_checksums(dest, manifest), open_output(dest, film)
        info = probe(output, manifest.video.frame_rate)
        count = min(info.count, len(expected))
        ranges = [range(start, min(start + RANGE_FRAMES, count)) for start in range(0, count, RANGE_FRAMES)]
        damaged = [frame for found in spread(partial(_damaged, output, info, expected), ranges) for frame in found]
        faults = [_name_frames(damaged)] if damaged else []
        if info.count != len(expected):
            faults.append(f"it has {info.count} frames instead of {len(expected)}")
        if not faults and manifest.video.sha256 and _sha256(output) != manifest.video.sha256:
            faults.append("its frames are right, but its sound, timing or tags have changed")
        if not manifest.video.sha256 and not faults and output.size != manifest.video.size:
            faults.append(
                f"its frames are right, but its files hold {output.size:,} bytes, not {manifest.video.size:,}"
            )
        return Finding(film, len(expected), tuple(damaged), (*faults, *_missing_records(dest, manifest)))
    except ReelwrightError as error:
        return Finding(film, faults=(str(error).removeprefix(f"{dest.locate(film)}: "),))


def _recorded_checksums(dest: Store, manifest: Manifest) -> list[str]:
    key = Layout(manifest.film).checksums
    try:
        data, _ = dest.read(key)
    except MissingError:
        raise FilmError(f"{dest.locate(key)} is missing") from None
    if hashlib.sha256(data).hexdigest() != manifest.checksums_sha256:
        raise FilmError(f"{dest.locate(key)} is not the one in the manifest; if a run was cut off, run it again")
    return parse_checksums(data)


def _damaged(output: FilmSource, info: FilmInfo, expected: Sequence[str], frames: range) -> list[int]:
    """After a frame that cannot be decoded, go on with the next."""
    damaged, frame = [], frames.start
    while frame < frames.stop:
        try:
            for planes in read_frames(output, info, range(frame, frames.stop)):
                if frame_md5(planes, info.format) != expected[frame]:
                    damaged.append(frame)
                frame += 1
        except FilmError:
            damaged.append(frame)
            frame += 1
    return damaged


def _name_frames(frames: Sequence[int]) -> str:
    if len(frames) == 1:
        return f"frame {frames[0]} is damaged"
    more = f" and {len(frames) - NAMED_FRAMES} more" if len(frames) > NAMED_FRAMES else ""
    return f"frames {', '.join(map(str, frames[:NAMED_FRAMES]))}{more} are damaged"


def _sha256(output: FilmSource) -> str:
    return fixity.hash_file(output, output.files[0], ["sha256"])["sha256"]


def _missing_records(dest: Store, manifest: Manifest) -> list[str]:
    layout = Layout(manifest.film)
    logs = [layout.metrics(table) for table in TABLES if table != "derived"]
    keys = [layout.mask, *logs] if manifest.kind == "master" else []
    return [f"{dest.locate(key)} is missing" for key in keys if not dest.stat(key)]
