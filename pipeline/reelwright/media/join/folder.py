"""Joins segments of images into a folder of numbered frames, with the sound beside them."""

import io
import posixpath
import shutil
import tarfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from itertools import zip_longest

import av
import numpy as np

from reelwright.media.info import FilmInfo
from reelwright.media.join.pieces import Joined, Segment
from reelwright.media.join.sound import SoundEncoder, lossless_codec
from reelwright.media.output import Output
from reelwright.media.read.demuxing import demux, open_media
from reelwright.media.source import FilmSource
from reelwright.store.base import Store

_SUFFIXES = {"dpx": ".dpx", "tiff": ".tif", "exr": ".exr"}


def join_images(
    segments: Sequence[Segment], output: Output, source: FilmSource, info: FilmInfo, store: Store, folder: str
) -> Joined:
    def name(frame: int) -> str:
        stem = f"{posixpath.basename(folder)}_{frame:07d}"
        if source.is_sequence:
            stem = posixpath.splitext(posixpath.basename(source.frame_file(frame).key))[0]
        return stem + _SUFFIXES[output.kind]

    # A folder cannot appear at once, so no frame of it is touched before all are known to be sound.
    sizes = {}
    for segment in segments:
        for frame, data in _images(segment, name):
            segment.check(frame, data)
            sizes[f"{folder}/{name(frame)}"] = len(data)
    for segment in segments:
        if segment.published and (segment.store.url, segment.key) == (store.url, folder):
            continue
        for frame, data in _images(segment, name):
            with store.create(f"{folder}/{name(frame)}") as sink:
                sink.write(data)
    notices: list[str] = []
    if source.is_sequence:
        sizes |= _copy_sound(source, store, folder)
    else:
        sizes |= _write_sound(source, info, store, folder, notices)
    if len(steps := np.diff(info.index.timestamps)) and steps.max() > 1.5 * steps.min():
        notices.append("image files cannot record its varying frame rate; the manifest has every timestamp")
    return Joined(tuple(sizes), sum(sizes.values()), tuple(notices))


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


def _copy_sound(source: FilmSource, store: Store, folder: str) -> dict[str, int]:
    sizes = {}
    for entry in source.sound:
        key = f"{folder}/{posixpath.basename(entry.key)}"
        with source.store.open(entry.key, entry.version) as file, store.create(key) as sink:
            shutil.copyfileobj(file, sink)
        sizes[key] = entry.size
    return sizes


def _write_sound(source: FilmSource, info: FilmInfo, store: Store, folder: str, notices: list[str]) -> dict[str, int]:
    """One WAV file for each of a video's sound tracks."""
    entry, sinks = source.files[0], {}
    with open_media(source.store, entry.key, entry.version) as container, ExitStack() as files:
        if container.streams.subtitles or container.chapters():
            notices.append("a folder of frames cannot hold its subtitles and chapters")
        sounds = [stream for stream in container.streams.audio if stream.codec_context and stream.format]
        waves = {}
        for number, stream in enumerate(sounds, 1):
            key = f"{folder}/{posixpath.basename(folder)}{f'.{number}' if len(sounds) > 1 else ''}.wav"
            sink = files.enter_context(store.create(key))
            options = {"rf64": "auto", "fflags": "+bitexact"}
            wave = files.enter_context(av.open(sink, "w", "wav", container_options=options))
            sinks[key] = sink
            waves[stream.index] = wave, SoundEncoder(wave, stream, lossless_codec(stream), notices)
            late = float((stream.start_time or 0) * (stream.time_base or 0) - info.index.seconds(0))
            if abs(late) >= 0.001:
                notices.append(f"{posixpath.basename(key)} starts at {late:+.3f} s from the first frame")
        for packet in demux(container, sounds):
            wave, encode = waves[packet.stream_index]
            wave.mux(list(encode(packet)))
        for wave, encode in waves.values():
            wave.mux(list(encode(None)))
            wave.close()
        return {key: sink.seek(0, io.SEEK_END) for key, sink in sinks.items()}
