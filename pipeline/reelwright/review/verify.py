"""Decodes what is published, and compares it with what was recorded."""

import hashlib
import posixpath
import zlib
from collections.abc import Callable, Collection, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

from reelwright.errors import FilmError, ReelwrightError
from reelwright.job.records import fixity
from reelwright.job.records.checksums import parse_checksums
from reelwright.job.records.ledger import read_ledger
from reelwright.job.records.names import FRAME_SUFFIXES, is_part_of
from reelwright.job.records.state import list_states
from reelwright.job.runner import Stopped, Worker
from reelwright.job.steps.heartbeat_store import HeartbeatStore
from reelwright.media import FilmInfo, FilmSource, frame_md5, open_output, probe, read_frames
from reelwright.review.films import published_films
from reelwright.review.record_checks import record_faults
from reelwright.store.base import MissingError, Store
from reelwright.store.layout import FILMS, ROOT, Layout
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


@dataclass(frozen=True)
class Strays:
    """What lies in DEST without a manifest."""

    unpublished: tuple[Finding, ...]
    """Outputs that have lost theirs, as their other records show."""
    files: tuple[str, ...]
    """The rest, which may be anyone's."""


def find_strays(dest: Store) -> Strays:
    keys = {entry.key for entry in dest.list()}
    states = list_states(dest)
    known = {*published_films(dest), *(name for state in states for name in state.replacing)}
    lost, others = set(), []
    for key in sorted(keys):
        folder, name = posixpath.split(key)
        if (
            key.startswith(f"{FILMS}/")
            and name in ("frames.md5", "mask.mkv")
            and folder.removeprefix(f"{FILMS}/") not in known
        ):
            others.append(key)
        if key.startswith(f"{ROOT}/") or name.startswith(".") or key in known:
            continue
        if folder in known:
            others += [] if any(is_part_of(key, format) for format in FRAME_SUFFIXES) else [key]
        elif owner := next((film for film in (key, folder) if film and _has_records(film, keys)), None):
            lost.add(owner)
        else:
            others.append(key)
    findings = (Finding(film, faults=(f"{dest.locate(Layout(film).manifest)} is missing",)) for film in sorted(lost))
    return Strays(tuple(findings), tuple(others))


def _has_records(film: str, keys: Collection[str]) -> bool:
    layout = Layout(film)
    return any(
        key in keys for key in (layout.checksums, layout.mask, layout.metrics("frames"), layout.metrics("derived"))
    )


def verify(dest: Store, threads: int = 1) -> Generator[Finding, None, None]:
    """A finding for each master and derived copy, in the order of their names."""
    films = published_films(dest)
    abandoned = False

    def stop_if_abandoned(frames: int) -> None:
        if abandoned:
            raise Stopped

    store = HeartbeatStore(dest, Worker(on_frames=stop_if_abandoned))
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
        if not manifest.video.sha256 and not faults:
            faults += _folder_faults(dest, manifest, output)
        return Finding(film, len(expected), tuple(damaged), (*faults, *record_faults(dest, manifest, output)))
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


def _folder_faults(dest: Store, manifest: Manifest, output: FilmSource) -> list[str]:
    """For a folder whose frames decode as they should."""
    ledger = read_ledger(dest, Layout(manifest.film).ledger)
    crcs = zip(output.files, ledger.rows["crc"].to_pylist() if ledger else (), strict=False)
    if changed := [entry.key for entry, crc in crcs if zlib.crc32(dest.read(entry.key)[0]) != crc]:
        return [f"its frames are right, but the headers of {len(changed):,} have changed, from {changed[0]} on"]
    files = (entry for entry in dest.list(manifest.film) if posixpath.dirname(entry.key) == manifest.film)
    size = sum(entry.size for entry in files if is_part_of(entry.key, manifest.video.format))
    if size != manifest.video.size:
        return [f"its frames are right, but its files hold {size:,} bytes, not {manifest.video.size:,}"]
    return []
