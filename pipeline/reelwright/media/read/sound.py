"""Checks a film's sound against its picture: whether it is whole, where it starts, and how evenly it runs."""

import posixpath
import re
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

import av
from av.container import InputContainer

from reelwright.media import timecode
from reelwright.media.info import FilmInfo
from reelwright.media.read.completeness import declared_size
from reelwright.media.read.demuxing import demux, open_sound
from reelwright.media.source import FilmSource
from reelwright.store.base import Entry

# Seconds: less than a frame, and more than the jitter of timestamps.
GAP = 0.02
# Seconds by which a sound file, and a track within a video, may differ from the picture's length without a notice.
FILE_SLACK, TRACK_SLACK = 0.1, 1.0
DV_RATES = (32_000, 44_100, 48_000)
# Which bits of which byte give the sample rate in each packet that starts so.
_RATE_BITS = {"mp2": (0xFF, 2, 0x0C), "mp3": (0xFF, 2, 0x0C), "aac": (0xFF, 2, 0x3C), "ac3": (0x0B, 4, 0xC0)}
# These count their samples, and state no size in bytes.
_EXACT_LENGTH = ("flac", "wv", "tta", "ape")
_PCM = re.compile(r"pcm_[suf](\d+)([lb]e)?")


def pcm_rate(packet: av.Packet) -> int:
    """DV changes its sample rate in mid-tape, which shows only in the size of a frame's packet."""
    stream = packet.stream
    assert isinstance(stream, av.AudioStream)
    if stream.time_base != Fraction(1, 14_112_000) or not packet.duration:
        return stream.sample_rate
    rate = packet.size / (2 * stream.channels) / float(packet.duration * packet.time_base)
    return min(DV_RATES, key=lambda known: abs(known - rate))


class TrackSurvey:
    """Is shown every packet of one sound track in a video."""

    def __init__(self, stream: av.AudioStream) -> None:
        codec = stream.codec.canonical_name
        self.has_gaps, self.seconds = False, 0.0
        self._rate, self._rates, self._rate_codes = stream.sample_rate, set[int](), set[int]()
        self._rate_bits, self._tick = _RATE_BITS.get(codec), float(stream.time_base or 0)
        self._sample_bytes = int(match[1]) // 8 * stream.channels if (match := _PCM.fullmatch(codec)) else 0
        self._next: float | None = None

    @property
    def highest_rate(self) -> int | None:
        """None unless the rate changes."""
        if len(self._rate_codes) > 1:
            return max(self._rate, DV_RATES[-1])
        return max(self._rates) if self._rates - {self._rate} else None

    def add(self, packet: av.Packet) -> None:
        seconds = (packet.duration or 0) * self._tick
        if self._sample_bytes:
            self._rates.add(rate := pcm_rate(packet))
            seconds = packet.size / self._sample_bytes / rate
        elif self._rate_bits and packet.size > 8 and not packet.is_corrupt:
            (sync, place, bits), head = self._rate_bits, bytes(memoryview(packet)[:8])
            if head[0] == sync:
                self._rate_codes.add(head[place] & bits)
        if packet.pts is not None:
            jumps = self._next is not None and abs(packet.pts * self._tick - self._next) > GAP
            self.has_gaps |= jumps
            # Samples are exact and add up. Stated durations are rounded, and do not.
            if jumps or self._next is None or not self._sample_bytes:
                self._next = packet.pts * self._tick
        self._next = self._next + seconds if self._next is not None and seconds else None
        self.seconds += seconds


def length_notices(name: str, seconds: float, picture: float, slack: float) -> list[str]:
    return [f"{name} lasts {seconds:.2f} s, but the picture {picture:.2f} s"] if abs(seconds - picture) > slack else []


def with_sound_files(source: FilmSource, info: FilmInfo) -> FilmInfo:
    starts, notices = [], list(info.notices)
    for entry in source.sound:
        name = posixpath.basename(entry.key)
        if posixpath.dirname(entry.key) != (folder := posixpath.dirname(source.files[0].key)):
            notices.append(f"its sound is taken from {posixpath.relpath(f'/{entry.key}', f'/{folder}')}")
        with source.store.open(entry.key, entry.version) as file:
            if declared_size(file, entry.size) > entry.size:
                raise source.fault("the sound is cut short; copy it again", entry)
        with open_sound(source.store, entry) as container:
            seconds = _checked_length(source, entry, container)
            reference = _time_reference(container)
        notices += length_notices(name, seconds, info.duration, max(FILE_SLACK, 1.5 / info.rate))
        start = next((start for start in _starts(reference, info) if -seconds < start < info.duration), None)
        if reference and start is None:
            cause = (
                "lies outside the picture's timecode" if info.timecode else "has no timecode of the picture to go by"
            )
            notices.append(
                f"{name} starts with the first frame: its time reference of {float(reference):.3f} s {cause}"
            )
        elif start:
            notices.append(f"{name} starts at {float(start):+.3f} s from the first frame, by its time reference")
        starts.append(start or Fraction(0))
    return replace(info, sound=replace(info.sound, file_starts=tuple(starts)), notices=tuple(notices))


def stated_seconds(container: InputContainer) -> float:
    stream = container.streams.audio[0]
    return float(stream.duration * stream.time_base) if stream.duration and stream.time_base else 0.0


def _checked_length(source: FilmSource, entry: Entry, container: InputContainer) -> float:
    if not container.streams.audio:
        raise source.fault("it holds no sound; move it away from the film", entry)
    stream, stated = container.streams.audio[0], stated_seconds(container)
    if not stream.codec_context or not stream.sample_rate:
        raise source.fault("its sound is in a codec that is not supported; convert it to WAV first", entry)
    try:
        if match := _PCM.fullmatch(stream.codec.canonical_name):
            if container.format.name != "wav" and stated:
                return stated
            # FFmpeg knows no length for a WAV file whose header is wrong, and its packets reach the file's end.
            by_size = entry.size / (int(match[1]) // 8 * stream.channels * stream.sample_rate)
            return stated if stated and not container.container_options.get("ignore_length") else by_size
        frames = (frame for packet in demux(container, [stream]) for frame in packet.decode())
        seconds = sum(frame.samples / frame.sample_rate for frame in frames)
    except av.FFmpegError as error:
        raise source.fault("the sound is damaged or cut short; copy it again", entry) from error
    if container.format.name in _EXACT_LENGTH and seconds < stated - 0.002:
        raise source.fault("the sound is cut short; copy it again", entry)
    return seconds


def _time_reference(container: InputContainer) -> Fraction:
    """Seconds since midnight. Writers that have none put 0."""
    samples = next((value for name, value in container.metadata.items() if name.lower() == "time_reference"), "")
    return Fraction(int(samples), container.streams.audio[0].sample_rate) if samples.isdecimal() else Fraction(0)


def _starts(reference: Fraction, info: FilmInfo) -> Iterator[Fraction]:
    """Where the sound may start, the likeliest first."""
    if not reference or not info.timecode or not timecode.PATTERN.fullmatch(info.timecode):
        return
    frames = timecode.count_frames(info.timecode, info.rate)
    # At 23.976 timecode runs 0.1% slow, which some writers overlook.
    if abs(reference * round(info.rate) - frames) < Fraction(1, 100):
        yield Fraction(0)
    start = reference - frames / info.rate
    yield start if abs(start) >= Fraction(1, 2000) else Fraction(0)
