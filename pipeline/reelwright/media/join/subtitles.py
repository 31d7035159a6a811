"""Moves text subtitles between Matroska's form and QuickTime's."""

from collections.abc import Callable, Iterator

import av
from av.container import OutputContainer
from av.stream import Stream

TEXT_CODECS = frozenset({"mov_text", "subrip", "ass", "webvtt", "text"})
# FFmpeg's QuickTime text encoder takes its default style from an ASS header.
_PLAIN_STYLE = (
    b"[Script Info]\nScriptType: v4.00+\nPlayResX: 384\nPlayResY: 288\n\n[V4+ Styles]\n"
    b"Format: Name, Fontname, Fontsize, PrimaryColour, Alignment\nStyle: Default,Arial,16,&Hffffff,2\n"
)


def add_text_track(
    container: OutputContainer, source: Stream, muxer: str
) -> tuple[Stream, Callable[[av.Packet | None], Iterator[av.Packet]]]:
    if muxer == "matroska":
        target = container.add_mux_stream("subrip")
    else:
        target = container.add_stream("mov_text", time_base=source.time_base)
        target.codec_context.subtitle_header = _PLAIN_STYLE

    def convert(packet: av.Packet | None) -> Iterator[av.Packet]:
        if packet is None:
            return
        times = packet.pts, packet.dts, packet.duration, packet.time_base
        if text := b"\n".join(line.dialogue for line in packet.decode()).strip():
            converted = av.Packet(text if muxer == "matroska" else len(text[:0xFFFF]).to_bytes(2) + text[:0xFFFF])
            converted.pts, converted.dts, converted.duration, converted.time_base = times
            converted.is_keyframe = True
            yield converted

    return target, convert
