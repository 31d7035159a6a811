"""Finds and decodes a range of a video's frames, from the nearest place where decoding comes out exact."""

from collections.abc import Generator, Iterator
from fractions import Fraction
from itertools import chain, islice

import av
import numpy as np
from av.container import InputContainer
from av.video.frame import PictureType

from reelwright.media.formats import ffv1
from reelwright.media.info import LOST, NO_TIME, FilmInfo
from reelwright.media.read.decoding import configure, decode_numbered
from reelwright.media.read.demuxing import demux, open_video, video_stream
from reelwright.media.source import FilmSource

# These have no index, and their clocks may wrap or jump.
_SEEK_BY_BYTE = frozenset({"mpeg", "mpegts", "mpegvideo", "h264", "hevc", "dv"})
# Packets. A frame that has not come out this long after its packet went in never will.
OVERRUN = 64
# A program stream's packets straddle frames, so its parser may need a run-up to find their edges.
RUN_UP_BYTES = (0, 1 << 13, 1 << 17)

Decoded = av.VideoFrame | str
"""A frame, or why it is damaged. That is empty if the frame never came out."""


def decode_range(
    source: FilmSource, info: FilmInfo, frames: range, threads: int
) -> Generator[tuple[Decoded, Fraction | None], None, None]:
    """Each frame with its pixel aspect. If the first does not come out whole, decoding starts further back."""
    index = info.index.part(frames)
    points, wanted = index.entry_points[index.entry_points["frame"] <= frames.start], index.packets.tolist()
    codec = av.Codec(info.codec, "r")
    predicted = not codec.intra_only and info.codec != "ffv1"
    if info.conceals and predicted:
        # A decoder patches a damaged frame from the one before, in a way that depends on its threads.
        points, threads = points[:-1], 1
    first = next((place for place, packet in enumerate(wanted) if packet != LOST), None)
    if first is None:
        yield from [("it is lost", None)] * len(wanted)
        return
    for tried, point in enumerate([*points[points["packet"] > 0][::-1], None]):
        refused, aspects = dict[int, str](), dict[int, Fraction | None]()
        with open_video(source) as container:
            stream = video_stream(container, info.stream)
            packets = _packets_from(container, stream, point)
            decoder = configure(stream.codec_context, threads)
            # A source may have few slices, and its checksums find damage before the decoder meets it.
            if info.codec == "ffv1" and ffv1.is_version_3(decoder.extradata) and not info.conceals:
                decoder.thread_type = "FRAME"
            decoded = decode_numbered(decoder, packets, refused, aspects)
            if point is not None and stream.name == "h264":
                decoded = _after_whole_picture(decoded, int(point["packet"]))
            results = _wanted_frames(decoded, wanted, refused)
            head = list(islice(results, first + 1))
            if isinstance(head[-1], str) and point is not None and not (head[-1] and (tried or codec.intra_only)):
                continue
            yield from ((frame, aspects.pop(packet, None)) for frame, packet in zip(chain(head, results), wanted))  # noqa: B905
            return


def _after_whole_picture(decoded: Iterator[av.VideoFrame], packet: int) -> Iterator[av.VideoFrame]:
    """With periodic intra refresh a key packet only begins to renew the picture, and what follows is inexact."""
    first = next((frame for frame in decoded if frame.pts == packet or (frame.pts or 0) > packet + OVERRUN), None)
    if first is not None and first.pts == packet and first.pict_type == PictureType.I:
        yield first
        yield from decoded


def _wanted_frames(decoded: Iterator[av.VideoFrame], wanted: list[int], refused: dict[int, str]) -> Iterator[Decoded]:
    """One result for each of the packets `wanted`, which are in the order of showing."""
    places, last, done, cause = {packet: place for place, packet in enumerate(wanted)}, max(wanted), 0, ""
    try:
        for frame in decoded:
            place = done if frame.pts in (None, wanted[done]) else places.get(frame.pts or 0, -1)
            if place >= done:
                yield from (refused.get(packet, "") for packet in wanted[done:place])
                yield refused.get(wanted[place], "its data is damaged" if frame.is_corrupt else frame)
                done = place + 1
            if done == len(wanted) or (frame.pts or 0) > last + OVERRUN:
                break
    except av.FFmpegError as error:
        cause = str(error.strerror).lower()
    yield from (refused.get(packet, cause) for packet in wanted[done:])


def _packets_from(
    container: InputContainer, stream: av.VideoStream, point: np.void | None
) -> Iterator[tuple[int, av.Packet]]:
    """Numbered packets from the entry point on; none if seeking does not find it."""
    if point is None:
        yield from enumerate(demux(container, [stream]))
        return
    by_byte = container.format.name in _SEEK_BY_BYTE
    times = [int(point[name]) for name in ("pts", "dts") if point[name] != NO_TIME]
    # Containers differ in which of the two times they index, and some land late.
    second = round(1 / stream.time_base) if stream.time_base else 1
    positions = [max(int(point["position"]) - run_up, 0) for run_up in RUN_UP_BYTES]
    for target in dict.fromkeys(positions if by_byte else [*times, min(times, default=0) - second]):
        container.seek(target, stream=stream, unsupported_byte_offset=by_byte)
        packets = demux(container, [stream])
        for packet in packets:
            same_time = by_byte or packet.pts is None or point["pts"] in (NO_TIME, packet.pts)
            if (packet.pos, packet.size) == (point["position"], point["size"]) and same_time:
                yield from enumerate(chain([packet], packets), int(point["packet"]))
                return
            if (packet.pos or 0) > point["position"]:
                break
