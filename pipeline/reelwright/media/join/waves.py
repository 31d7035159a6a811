"""A film's sound as WAV files beside its frames. Each starts with the first frame."""

import io
import posixpath
import shutil
from contextlib import ExitStack
from fractions import Fraction

import av
from av.container import InputContainer

from reelwright.media import suffixes, timecode
from reelwright.media.formats import wave
from reelwright.media.info import FilmInfo, SoundTiming
from reelwright.media.join.clocks import TrackClock
from reelwright.media.join.sound import SoundEncoder, lossless_codec
from reelwright.media.read.demuxing import demux, open_sound, open_with_sound
from reelwright.media.source import FilmSource
from reelwright.store.base import Entry, Store


class Waves:
    def __init__(self, source: FilmSource, info: FilmInfo, store: Store, folder: str) -> None:
        self._source, self._info, self._store, self._folder = source, info, store, folder
        self.sizes: dict[str, int] = {}
        self.notices: list[str] = []

    def write(self) -> None:
        source, info = self._source, self._info
        for entry, start in zip(source.sound, info.sound.starts(), strict=False):
            self._from_file(entry, start)
        if not source.is_sequence:
            with open_with_sound(source) as container:
                if container.streams.subtitles or container.chapters():
                    self.notices.append("a folder of frames cannot hold its subtitles and chapters")
                self._decode(container, posixpath.basename(self._folder), info.index.seconds(0), info.sound)

    def _from_file(self, entry: Entry, start: Fraction) -> None:
        stem, suffix = posixpath.splitext(posixpath.basename(entry.key))
        with self._source.store.open(entry.key, entry.version) as file:
            if suffix.lower() in suffixes.WAVES and not start and not wave.true_end(file, entry.size):
                file.seek(0)
                with self._store.create(key := self._free_key(stem, suffix)) as sink:
                    shutil.copyfileobj(file, sink)
                self.sizes[key] = entry.size
                return
        with open_sound(self._source.store, entry) as container:
            self._decode(container, stem, Fraction(container.start_time or 0, av.time_base) - start, SoundTiming())

    def _decode(self, container: InputContainer, stem: str, origin: Fraction, timing: SoundTiming) -> None:
        sounds = [stream for stream in container.streams.audio if stream.codec_context and stream.format]
        for stream in set(container.streams.audio) - set(sounds):
            self.notices.append(f"audio track {stream.index} is empty or in an unknown codec, and is left out")
        with ExitStack() as files:
            waves = {}
            for number, stream in enumerate(sounds, 1):
                key = self._free_key(f"{stem}.{number}" if len(sounds) > 1 else stem, ".wav")
                sink, rate = files.enter_context(self._store.create(key)), timing.highest_rates.get(stream.index)
                reference = self._time_reference(rate or stream.sample_rate)
                options = {"rf64": "auto", "fflags": "+bitexact", "write_bext": str(len(reference))}
                file = files.enter_context(av.open(sink, "w", "wav", container_options=options))
                file.metadata.update(reference)
                encode = SoundEncoder(file, stream, lossless_codec(stream), self.notices, rate)
                waves[stream.index] = key, sink, file, encode, TrackClock(stream, origin, timing.shifts)
                self.sizes[key] = 0
                if abs(late := float((stream.start_time or 0) * (stream.time_base or 0) - origin)) > 0.001:
                    change = f"begins with {late:.3f} s of silence" if late > 0 else f"lacks its first {-late:.3f} s"
                    self.notices.append(f"{posixpath.basename(key)} {change}, so that it starts with the first frame")
            for packet in demux(container, sounds):
                _, _, file, encode, clock = waves[packet.stream_index]
                if clock.retime(packet):
                    file.mux(list(encode(packet)))
            for key, sink, file, encode, _ in waves.values():
                file.mux(list(encode(None)))
                file.close()
                self.sizes[key] = sink.seek(0, io.SEEK_END)

    def _time_reference(self, rate: int) -> dict[str, str]:
        start, frame_rate = self._info.timecode, self._info.rate
        if not start or not timecode.PATTERN.fullmatch(start):
            return {}
        return {"time_reference": str(round(timecode.count_frames(start, frame_rate) / frame_rate * rate))}

    def _free_key(self, stem: str, suffix: str) -> str:
        """Sound from two folders, or in two formats, may have one name."""
        taken = {key.casefold() for key in self.sizes}
        while f"{self._folder}/{stem}{suffix}".casefold() in taken:
            stem += "_"
        return f"{self._folder}/{stem}{suffix}"
