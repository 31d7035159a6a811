"""Decodes packets so that every frame says which packet it came from."""

from collections.abc import Iterable, Iterator, Mapping
from fractions import Fraction

import av

from reelwright.media.formats import ffv1
from reelwright.media.limits import MAX_PIXELS

# These decoders hide damage unless they are told to stop at it. The others mark the frame.
_SILENT_DECODERS = frozenset({"hevc", "mjpeg", "png", "jpeg2000", "dnxhd"})
_UNSUPPORTED = ("not yet implemented in ffmpeg, patches welcome", "function not implemented")
CONCEAL_ADVICE = 'set scan.damaged_frames = "conceal" to have a neighbour stand in'


def configure(decoder: av.VideoCodecContext, threads: int) -> av.VideoCodecContext:
    checks = "crccheck+explode" if decoder.name in _SILENT_DECODERS else "crccheck"
    decoder.options = {"err_detect": checks, "max_pixels": str(MAX_PIXELS)}
    decoder.thread_count = threads
    # With frame threads, damage is reported late and not always.
    decoder.thread_type = "SLICE"
    return decoder


def decode_numbered(
    decoder: av.VideoCodecContext,
    packets: Iterable[tuple[int, av.Packet]],
    refused: dict[int, str],
    aspects: dict[int, Fraction | None] | None = None,
) -> Iterator[av.VideoFrame]:
    """Frames whose `pts` is their packet's number. Packets that fail are entered in `refused` with the cause.

    Timestamps can be missing, repeated or guessed anew after a seek, so they cannot tell frames apart.
    `aspects` gets each packet's pixel aspect, which PyAV's frames do not show.
    """
    number, has_crcs = 0, decoder.name == "ffv1" and ffv1.is_version_3(decoder.extradata)
    for number, packet in packets:
        if has_crcs and not ffv1.is_intact(bytes(packet)):
            refused[number] = "a slice fails its checksum"
            continue
        if decoder.name == "ffv1" and number - 1 in refused and not packet.is_keyframe:
            refused[number] = "it builds on a damaged frame"
            continue
        packet.pts, packet.dts = number, None
        frames = _decode(decoder, packet, number, refused)
        if aspects is not None:
            aspects[number] = decoder.sample_aspect_ratio
        yield from frames
    yield from _decode(decoder, None, number, refused)


def _decode(
    decoder: av.VideoCodecContext, packet: av.Packet | None, number: int, refused: dict[int, str]
) -> list[av.VideoFrame]:
    try:
        return decoder.decode(packet)
    except av.error.MemoryError:
        raise
    except av.FFmpegError as error:
        refused[number] = str(error.strerror).lower()
        return []


def is_unsupported(refused: Mapping[int, str]) -> bool:
    return bool(refused) and all(cause in _UNSUPPORTED for cause in refused.values())


def undecodable(frame: int, cause: str = "its data is damaged", concealable: bool = True) -> str:
    way_on = f", or {CONCEAL_ADVICE}" if concealable else ""
    return f"frame {frame} cannot be decoded ({cause}); copy or transfer the film again{way_on}"
