"""Carries a source's sound, subtitles, attachments, chapters and tags over to an output."""

import heapq
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction

import av
from av.container import InputContainer
from av.stream import AttachmentStream, Disposition, Stream

from reelwright.media.formats import scan_headers
from reelwright.media.info import SoundTiming
from reelwright.media.join.clocks import TrackClock
from reelwright.media.join.sound import SoundEncoder, lossless_codec
from reelwright.media.join.subtitles import TEXT_CODECS, add_text_track
from reelwright.media.read.demuxing import demux
from reelwright.media.write.movie import Movie

_PCM = {f"pcm_{kind}{order}" for kind in ("s16", "s24", "s32") for order in ("le", "be")} | {"pcm_u8", "pcm_f32le"}
_COMMON = _PCM | {"pcm_f64le", "aac", "ac3", "eac3", "alac", "mp3"}
COPIED = {
    "matroska": _COMMON
    | {"mp1", "mp2", "dts", "flac", "opus", "vorbis", "truehd", "mlp", "tta", "wavpack"}
    | {"subrip", "ass", "webvtt", "dvd_subtitle", "dvb_subtitle", "hdmv_pgs_subtitle"},
    "mov": _COMMON | {"mov_text"},
    "mp4": {"aac", "mov_text"},
}
# These describe the source's container or encoding, and would be false of the output.
_STALE_TAG = re.compile(
    r"(major_brand|minor_version|compatible_brands|encoder|vendor_id|duration|bps|number_of_\w+|_statistics_\w+"
    r"|alpha_mode|rotate|timecode)(-\w+)?",
    re.IGNORECASE,
)

Convert = Callable[[av.Packet | None], Iterable[av.Packet]]
"""From a source's packet to the output's. None flushes."""


def kept_tags(tags: Mapping[str, str]) -> dict[str, str]:
    return {name: value for name, value in tags.items() if not _STALE_TAG.fullmatch(name)}


def packet_time(packet: av.Packet) -> Fraction:
    return (packet.dts if packet.dts is not None else packet.pts or 0) * packet.time_base


@dataclass(frozen=True)
class _Track:
    target: Stream
    convert: Convert | None
    clock: TrackClock

    def carry(self, packet: av.Packet | None) -> Iterator[av.Packet]:
        if packet is not None and not self.clock.retime(packet):
            return
        for carried in self.convert(packet) if self.convert else filter(None, [packet]):
            carried.stream = self.target
            yield carried


class Tracks:
    """Everything but the picture. `origin` is the source's time, in seconds, that becomes the output's zero."""

    def __init__(self, movie: Movie, origin: Fraction) -> None:
        self.notices: list[str] = []
        self._movie, self._origin = movie, origin
        self._feeds: list[Iterator[av.Packet]] = []

    def add_sound_file(self, container: InputContainer, start: Fraction) -> None:
        """It starts at that time of the source."""
        origin = self._origin - start + Fraction(container.start_time or 0, av.time_base)
        tracks = self._add_streams(container.streams.audio, origin, SoundTiming())
        packets = demux(container, [container.streams[index] for index in tracks])
        self._feeds.append(self._delayed(self._carry(packets, tracks)))

    def add_video_file(self, container: InputContainer, picture: int, timing: SoundTiming) -> None:
        others = [stream for stream in container.streams if stream.index != picture]
        tracks = self._add_streams(others, self._origin, timing)
        covers = [stream for stream in container.streams.video if self._is_cover(stream)]
        packets = demux(container, [container.streams[index] for index in tracks] + covers)
        for cover, packet in zip(covers, packets, strict=False):
            kind = "png" if packet.stream.codec_context.name == "png" else "jpeg"
            name = cover.metadata.get("filename", f"cover{cover.index}.{kind}")
            self._movie.attachments.append((name, f"image/{kind}", bytes(packet)))
        self._feeds.append(self._delayed(self._carry(packets, tracks)))

    def add_chapters(self, container: InputContainer) -> None:
        chapters = container.chapters()
        for number, chapter in enumerate(chapters, 1):
            shift = round(self._origin / (chapter["time_base"] or 1))
            start = max(chapter["start"] - shift, 0)
            chapter.update({"id": number, "start": start, "end": max(chapter["end"] - shift, start)})
        self._movie.container.set_chapters(chapters)

    def packets(self) -> Iterator[av.Packet]:
        return heapq.merge(*self._feeds, key=packet_time)

    def _add_streams(self, streams: Iterable[Stream], origin: Fraction, timing: SoundTiming) -> dict[int, _Track]:
        tracks = {}
        for stream in streams:
            if added := self._add_stream(stream, timing):
                target, convert = added
                target.metadata.update(kept_tags(stream.metadata))
                target.disposition = stream.disposition
                tracks[stream.index] = _Track(target, convert, TrackClock(stream, origin, timing.shifts))
        return tracks

    def _add_stream(self, stream: Stream, timing: SoundTiming) -> tuple[Stream, Convert | None] | None:
        container, muxer = self._movie.container, self._movie.muxer
        decoder = stream.codec_context
        codec = decoder.codec.canonical_name if decoder else getattr(stream, "name", None)
        label = f"{stream.type} track {stream.index} ({codec or 'of an unknown kind'})"
        rate = timing.highest_rates.get(stream.index)
        # QuickTime plays one sample after the other, whatever their timestamps.
        uneven = rate or (stream.index in timing.with_gaps and muxer != "matroska")
        if isinstance(stream, av.AudioStream) and decoder and not (stream.sample_rate and stream.format):
            self.notices.append(f"{label} has no sound at the start of the file, and is left out")
        elif codec in COPIED[muxer] and not uneven:
            return container.add_stream_from_template(stream), None
        elif isinstance(stream, av.AudioStream) and decoder:
            encoder = SoundEncoder(
                container, stream, "aac" if muxer == "mp4" else lossless_codec(stream), self.notices, rate
            )
            if muxer != "mp4" and not rate and codec != encoder.stream.name:
                self.notices.append(f"{label} is stored as {encoder.stream.name}, with the same samples")
            return encoder.stream, encoder
        elif codec in TEXT_CODECS:
            self.notices.append(f"{label} is converted to plain text, without any styling")
            return add_text_track(container, stream, muxer)
        elif isinstance(stream, AttachmentStream) and muxer == "matroska":
            mimetype = stream.metadata.get("mimetype", "application/octet-stream")
            self._movie.attachments.append((stream.metadata.get("filename", "attachment"), mimetype, stream.data))
        elif not self._is_cover(stream) and not _is_kept_otherwise(stream):
            self.notices.append(f"{label} cannot be carried over and is left out")
        return None

    def _is_cover(self, stream: Stream) -> bool:
        still = Disposition.attached_pic | Disposition.timed_thumbnails
        return self._movie.muxer == "matroska" and stream.disposition & still == Disposition.attached_pic

    @staticmethod
    def _carry(packets: Iterator[av.Packet], tracks: Mapping[int, _Track]) -> Iterator[av.Packet]:
        for packet in packets:
            if track := tracks.get(packet.stream_index):
                yield from track.carry(packet)
        for track in tracks.values():
            yield from track.carry(None)

    def _delayed(self, packets: Iterator[av.Packet]) -> Iterator[av.Packet]:
        delays: dict[int, Fraction] = {}
        for packet in packets:
            if (track := packet.stream_index) not in delays:
                delays[track] = self._movie.make_room_before_zero(track, packet_time(packet))
            if delays[track]:
                packet.pts = packet.dts = round((packet_time(packet) + delays[track]) / packet.time_base)
            yield packet


def _is_kept_otherwise(stream: Stream) -> bool:
    """QuickTime stores timecode and chapters as tracks, DVDs their navigation, and OP-Atom those in other files."""
    return stream.metadata.get("filename") == scan_headers.NAME or (
        stream.type == "data"
        and (
            {"timecode", "data_type"} & stream.metadata.keys() != set()
            or getattr(stream, "name", None) in ("bin_data", "dvd_nav_packet")
        )
    )
