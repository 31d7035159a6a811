"""A published film's frames beside its source's, ready for a screen."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import repeat
from typing import Any

import cv2
import numpy as np

from reelwright.errors import FilmError, ReelwrightError
from reelwright.job.records.bundle import read_bundle
from reelwright.job.records.sources import source_of
from reelwright.media import FilmInfo, FilmSource, Video, info_from_bytes, open_output, probe, read_frames
from reelwright.media.orientation import on_its_side, upright
from reelwright.media.write.conversion import Converter
from reelwright.pixels import PixelFormat, Planes
from reelwright.store import Store
from reelwright.store.layout import Layout
from reelwright.store.manifest import Manifest, read_manifest
from reelwright_flows.dashboard.queries import NotFoundError
from reelwright_flows.dashboard.rectangles import Rectangle
from reelwright_flows.dashboard.seeking import Decoded, frame_times, read_by_time

# A source is looked for again after this long, in case it was put back or taken away.
REMEMBER_SECONDS = 60
REMEMBERED_FILMS = 64
REMEMBERED_APPEARANCES = 1024
# Seconds. Matroska rounds times to 1 ms, so closer frames than this cannot be told apart by their time.
SHORTEST_STEP = 0.005

Reader = Callable[[range], Iterator[Decoded]]
LookFields = dict[str, Any] | None
Appearance = tuple[Video, LookFields]


@dataclass(frozen=True)
class Sides:
    before: np.ndarray
    after: np.ndarray
    """(H, W, 3) uint8 RGB."""
    mask: np.ndarray
    """(H, W) uint8, not 0 where a pixel was replaced."""


@dataclass(frozen=True)
class Footage:
    source: Reader | None
    master: Reader
    mask: Reader
    video: Video
    """How the frames are to be shown."""
    manifest: Manifest
    notice: str | None
    """Why there is no source. The master then stands for both sides."""

    def read(self, frames: range) -> Iterator[Sides]:
        look = self.manifest.look
        sources = self.source(frames) if self.source else repeat(None, len(frames))
        for source, master, (mask, stored) in zip(sources, self.master(frames), self.mask(frames), strict=True):
            after = shown(*master, look)
            yield Sides(shown(*source, look) if source else after, after, upright(mask[0], stored.display_matrix))

    @property
    def shown_size(self) -> tuple[int, int]:
        return Rectangle(0, 0, self.video.width, self.video.height).shown(self.video)[2:]

    def picture_area(self, frame: int) -> Rectangle | None:
        """Where the frame was restored, unless that is all of it."""
        area = next((shot.area for shot in self.manifest.shots if frame in shot.frames), None)
        return Rectangle(*area) if area and area[2:] != (self.video.width, self.video.height) else None

    def around(self, frame: int, picture: range, within: Rectangle) -> list[np.ndarray]:
        """The source before the frames that show this `picture`, at `frame`, the master there, and the source after."""
        if not self.source:
            raise FilmError(self.notice)
        wanted = picture.start - 1, frame, picture.stop
        frames = range(max(wanted[0], 0), min(wanted[-1] + 1, self.manifest.video.frame_count))
        decoded = zip(frames, self.source(frames), strict=True)
        sources = {number: shown(*each, self.manifest.look, within) for number, each in decoded if number in wanted}
        [master] = (shown(*each, self.manifest.look, within) for each in self.master(range(frame, frame + 1)))
        previous, own, following = (sources.get(number, np.zeros_like(master)) for number in wanted)
        return [previous, own, master, following]


def open_footage(store: Store, film: str) -> Footage:
    entry = store.stat(Layout(film).manifest)
    return _open(store, film, entry and entry.version, int(time.monotonic() / REMEMBER_SECONDS))


def appearance(store: Store, film: str) -> Appearance | None:
    """The rotation and sample aspect are those of the film's mask, which has them too and is quick to read."""
    entry = store.stat(Layout(film).manifest)
    return _appearance(store, film, entry.version) if entry else None


@lru_cache(REMEMBERED_APPEARANCES)
def _appearance(store: Store, film: str, manifest_version: str) -> Appearance | None:
    with suppress(ReelwrightError):
        if manifest := read_manifest(store, film):
            [(_, video)] = _published(store, Layout(film).mask, manifest)(range(1))
            return video, manifest.look
    return None


def check_inside(store: Store, key: str) -> None:
    """Refuse a link in a folder that leads out of it."""
    root, path = store.local_path(""), store.local_path(key)
    if root and path and not path.resolve().is_relative_to(root.resolve()):
        raise NotFoundError(f"{key} is a link that leads out of {store.url}, so it is not served.")


@lru_cache(REMEMBERED_FILMS)
def _open(store: Store, film: str, manifest_version: str | None, period: int) -> Footage:
    manifest = read_manifest(store, film)
    if manifest is None:
        raise NotFoundError(f"{film} has not been published yet. Its pictures appear when its run ends.")
    master, mask = (_published(store, key, manifest) for key in (film, Layout(film).mask))
    info = _scanned(store, film)
    try:
        source = source_of(manifest)
        if source.identity != manifest.source.identity:
            raise FilmError(f"{source.url} has changed since it was restored; restore it again")
        info = info or probe(source, manifest.frame_rate_option)
    except ReelwrightError as error:
        [(_, video)] = mask(range(1))
        return Footage(
            None, master, mask, info.video if info else video, manifest, f"Only the master is shown. {error}."
        )
    return Footage(partial(_read_indexed, source, info), master, mask, info.video, manifest, None)


def _scanned(store: Store, film: str) -> FilmInfo | None:
    """The source's index as the run stored it, which spares a pass over the whole file."""
    bundle = read_bundle(store, Layout(film).scan)
    with suppress(ValueError, KeyError):
        return info_from_bytes(bundle["info"]) if bundle else None
    return None


def _published(store: Store, key: str, manifest: Manifest) -> Reader:
    check_inside(store, key)
    output, times = open_output(store, key), frame_times(manifest)
    if output.is_sequence or (np.diff(times) < SHORTEST_STEP).any():
        return partial(_read_indexed, output, probe(output))
    return partial(read_by_time, output, times)


def _read_indexed(source: FilmSource, info: FilmInfo, frames: range) -> Iterator[Decoded]:
    return ((planes, info.video) for planes in read_frames(source, info, frames))


def shown(planes: Planes, video: Video, look: LookFields = None, within: Rectangle | None = None) -> np.ndarray:
    """(H, W, 3) uint8 RGB, upright. Grading is slow, so only what lies `within` need be shown."""
    grey = video.format.family == "grey"
    format = PixelFormat("grey" if grey else "rgb", 16 if look else 8)
    codes = Converter(video, Video(video.width, video.height, format))(planes)
    image = upright(cv2.merge(codes * 3 if grey else codes), video.display_matrix)
    if not look:
        return image
    left, top, width, height = within or (0, 0, image.shape[1], len(image))
    result, box = np.zeros(image.shape, np.uint8), np.s_[max(top, 0) : top + height, max(left, 0) : left + width]
    if image[box].size:
        result[box] = graded(image[box], look)
    return result


def graded(codes: np.ndarray, look: dict[str, Any]) -> np.ndarray:
    """Log or negative RGB as a screen is to show it, in uint8."""
    from reelwright.viewing.look import Look  # it brings torch, which other films do without

    return cv2.convertScaleAbs(Look(**look).shown(codes / np.float32(np.iinfo(codes.dtype).max)), alpha=255)


def square_pixels(image: np.ndarray, video: Video) -> np.ndarray:
    height, width = image.shape[:2]
    return cv2.resize(image, (max(round(width * (video.sample_aspect or 1)), 1), height))


def display_aspect(video: Video) -> float:
    aspect = float(video.width * (video.sample_aspect or 1) / video.height)
    return 1 / aspect if on_its_side(video.display_matrix) else aspect
