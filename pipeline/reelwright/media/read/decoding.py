"""Decodes packets so that every frame says which packet it came from."""

from collections.abc import Iterable, Iterator
from itertools import chain

import av

from reelwright.media.ffv1 import slices
from reelwright.media.limits import MAX_PIXELS

# These decoders hide damage unless they are told to stop at it. The others mark the frame.
_SILENT_DECODERS = frozenset({"hevc", "mjpeg", "png", "exr", "jpeg2000", "dnxhd"})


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
    quick: bool = False,
) -> Iterator[av.VideoFrame]:
    """Frames whose `pts` is their packet's number. Packets that fail are entered in `refused` with the cause.

    Timestamps can be missing, repeated or guessed anew after a seek, so they cannot tell frames apart.
    If `quick`, FFV1 is read ahead and decoded by our own loops, where they can.
    """
    number, has_crcs = 0, decoder.name == "ffv1" and slices.is_version_3(decoder.extradata)

    def intact() -> Iterator[av.Packet]:
        nonlocal number
        for number, packet in packets:
            if has_crcs and not slices.is_intact(bytes(packet)):
                refused[number] = "a slice fails its checksum"
                continue
            packet.pts, packet.dts = number, None
            yield packet

    def decode(packet: av.Packet) -> list[av.VideoFrame]:
        return _decode(decoder, packet, packet.pts or 0, refused)

    if quick and has_crcs:
        from reelwright.media.ffv1.decoder import decode_quickly  # it loads torch, which reading films does not need

        yield from decode_quickly(decoder.extradata or b"", intact(), decode)
    else:
        yield from chain.from_iterable(map(decode, intact()))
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


def undecodable(frame: int, cause: str = "its data is damaged") -> str:
    return f"frame {frame} cannot be decoded ({cause}); copy or transfer the film again"
