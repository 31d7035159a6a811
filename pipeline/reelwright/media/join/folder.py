"""Makes a folder of numbered frames from segments of images, with the sound beside them.

A folder cannot appear at once, so every segment is checked before any is placed. Segments do not depend on each other.
"""

import posixpath
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain

from reelwright.media.formats import dpx, exr
from reelwright.media.info import FilmInfo
from reelwright.media.join.pieces import Joined, Segment
from reelwright.media.join.waves import Waves
from reelwright.media.listing.published import HELD_FRAMES
from reelwright.media.output import Output
from reelwright.media.source import FilmSource
from reelwright.media.threads import in_order, transfers
from reelwright.store.base import Store

FrameStem = Callable[[int], str] | None
"""Names the frames, in place of the source."""

_SUFFIXES = {"dpx": ".dpx", "tiff": ".tif", "exr": ".exr"}


def check_images(
    segment: Segment, output: Output, source: FilmSource, folder: str, frame_stem: FrameStem = None
) -> dict[str, int]:
    """The size of each file that the segment gives the folder."""
    names = _Names(output, source, folder, frame_stem)

    def check(frame: int) -> dict[str, int]:
        with segment.reading():
            data = segment.store.read(names.in_segment(segment, frame))[0]
        segment.check(frame, data)
        return {names.key(frame): len(data)} | {key: len(held) for key, held in names.held(frame, data)}

    checked = in_order(check, segment.frames, transfers(segment.store))
    return {key: size for sizes in checked for key, size in sizes.items()}


def place_images(
    segment: Segment, output: Output, source: FilmSource, store: Store, folder: str, frame_stem: FrameStem = None
) -> None:
    names, same_store = _Names(output, source, folder, frame_stem), segment.store.url == store.url

    def place(frame: int) -> None:
        staged, is_held = names.in_segment(segment, frame), output.slot(frame + 1) > output.slot(frame) + 1
        data = segment.store.read(staged)[0] if is_held or not same_store else b""
        if same_store:
            store.copy(staged, names.key(frame))
        for key, content in chain([] if same_store else [(names.key(frame), data)], names.held(frame, data)):
            with store.create(key) as sink:
                sink.write(content)

    if not (segment.published and same_store and segment.key == folder):
        list(in_order(place, segment.frames, transfers(store)))


def finish_images(
    sizes: Mapping[str, int], output: Output, source: FilmSource, info: FilmInfo, store: Store, folder: str
) -> Joined:
    """`sizes` are those of all segments."""
    sizes, names = dict(sizes), _Names(output, source, folder, None)
    if output.holds:
        slots = (slot for frame, _ in output.holds for slot in range(output.slot(frame - 1) + 1, output.slot(frame)))
        listed = "".join(f"{names.of_slot(slot)}\n" for slot in slots).encode()
        with store.create(key := f"{folder}/{HELD_FRAMES}") as sink:
            sink.write(listed)
        sizes[key] = len(listed)
    waves = Waves(source, info, store, folder)
    waves.write()
    sizes |= waves.sizes
    return Joined(tuple(sizes), sum(sizes.values()), tuple(waves.notices))


@dataclass(frozen=True)
class _Names:
    output: Output
    source: FilmSource
    folder: str
    frame_stem: FrameStem

    def of_slot(self, slot: int) -> str:
        return f"{posixpath.basename(self.folder)}_{slot:07d}{_SUFFIXES[self.output.kind]}"

    def of_frame(self, frame: int) -> str:
        if self.output.holds or not (self.frame_stem or self.source.is_sequence):
            return self.of_slot(self.output.slot(frame))
        stem = self.frame_stem(frame) if self.frame_stem else posixpath.splitext(self.source.frame_name(frame))[0]
        return stem + _SUFFIXES[self.output.kind]

    def key(self, frame: int) -> str:
        return f"{self.folder}/{self.of_frame(frame)}"

    def in_segment(self, segment: Segment, frame: int) -> str:
        return f"{segment.key}/{self.of_frame(frame) if segment.published else frame}"

    def held(self, frame: int, data: bytes) -> Iterator[tuple[str, bytes]]:
        """The copies that follow the frame, each with its own timecode."""
        stamp = {"dpx": dpx.with_timecode, "exr": exr.with_timecode}.get(self.output.kind)
        for slot in range(self.output.slot(frame) + 1, self.output.slot(frame + 1)):
            yield f"{self.folder}/{self.of_slot(slot)}", stamp(data, self.output.timecode_at(slot)) if stamp else data
