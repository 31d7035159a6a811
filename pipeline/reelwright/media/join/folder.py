"""Joins segments of images into a folder of numbered frames, with the sound beside them."""

import posixpath
import tarfile
from collections.abc import Callable, Iterator, Sequence
from itertools import zip_longest

from reelwright.media.formats import dpx, exr
from reelwright.media.info import FilmInfo
from reelwright.media.join.pieces import Joined, Segment
from reelwright.media.join.waves import Waves
from reelwright.media.listing.published import HELD_FRAMES
from reelwright.media.output import Output
from reelwright.media.source import FilmSource
from reelwright.store.base import Store

_SUFFIXES = {"dpx": ".dpx", "tiff": ".tif", "exr": ".exr"}
_TIMECODE_SETTERS = {"dpx": dpx.with_timecode, "exr": exr.with_timecode}


def join_images(
    segments: Sequence[Segment],
    output: Output,
    source: FilmSource,
    info: FilmInfo,
    store: Store,
    folder: str,
    frame_stem: Callable[[int], str] | None = None,
) -> Joined:
    def slot_name(slot: int) -> str:
        return f"{posixpath.basename(folder)}_{slot:07d}{_SUFFIXES[output.kind]}"

    def name(frame: int) -> str:
        if frame_stem and not output.holds:
            return frame_stem(frame) + _SUFFIXES[output.kind]
        if source.is_sequence and not output.holds:
            return posixpath.splitext(source.frame_name(frame))[0] + _SUFFIXES[output.kind]
        return slot_name(output.slot(frame))

    def files(frame: int, data: bytes) -> Iterator[tuple[str, bytes]]:
        yield name(frame), data
        for slot in range(output.slot(frame) + 1, output.slot(frame + 1)):
            yield (
                slot_name(slot),
                _TIMECODE_SETTERS.get(output.kind, lambda data, _: data)(data, output.timecode_at(slot)),
            )

    # A folder cannot appear at once, so no frame of it is touched before all are known to be sound.
    sizes: dict[str, int] = {}
    for segment in segments:
        for frame, data in _images(segment, name):
            segment.check(frame, data)
            sizes |= {f"{folder}/{own}": len(content) for own, content in files(frame, data)}
    for segment in segments:
        if segment.published and (segment.store.url, segment.key) == (store.url, folder):
            continue
        for frame, data in _images(segment, name):
            for own, content in files(frame, data):
                with store.create(f"{folder}/{own}") as sink:
                    sink.write(content)
    if output.holds:
        slots = (slot for frame, _ in output.holds for slot in range(output.slot(frame - 1) + 1, output.slot(frame)))
        listed = "".join(f"{slot_name(slot)}\n" for slot in slots).encode()
        store.write(f"{folder}/{HELD_FRAMES}", listed)
        sizes[f"{folder}/{HELD_FRAMES}"] = len(listed)
    waves = Waves(source, info, store, folder)
    waves.write()
    sizes |= waves.sizes
    return Joined(tuple(sizes), sum(sizes.values()), tuple(waves.notices))


def _images(segment: Segment, name: Callable[[int], str]) -> Iterator[tuple[int, bytes]]:
    with segment.reading():
        if segment.published:
            yield from ((frame, segment.store.read(f"{segment.key}/{name(frame)}")[0]) for frame in segment.frames)
            return
        with segment.store.open(segment.key) as file, tarfile.open(fileobj=file, mode="r:") as archive:
            for frame, member in zip_longest(segment.frames, archive):
                if frame is None or member is None or (image := archive.extractfile(member)) is None:
                    raise segment.fault(f"it does not hold {len(segment.frames)} frames")
                yield frame, image.read()
