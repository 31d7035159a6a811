"""Reads any range of a film's frames, exactly."""

from collections.abc import Iterator
from contextlib import closing
from itertools import chain

import av
import numpy as np
from av.container import InputContainer
from av.video.frame import PictureType

from reelwright.media.info import NO_TIME, FilmInfo, FrameIndex
from reelwright.media.planes import same_samples, to_planes
from reelwright.media.read.decoding import configure, decode_numbered, undecodable
from reelwright.media.read.demuxing import demux, open_media, video_stream
from reelwright.media.read.sequence import decode_files
from reelwright.media.source import FilmSource
from reelwright.pixels import Planes

# These have no index, and their clocks may wrap or jump.
_SEEK_BY_BYTE = frozenset({"mpeg", "mpegts", "mpegvideo", "h264", "hevc"})
# Packets. A frame that has not come out this long after its packet went in never will.
OVERRUN = 64
# A program stream's packets straddle frames, so its parser may need a run-up to find their edges.
RUN_UP_BYTES = (0, 1 << 13, 1 << 17)


def read_frames(
    source: FilmSource, info: FilmInfo, frames: range | None = None, threads: int = 1, quick: bool = False
) -> Iterator[Planes]:
    """The native planes of `frames`, or of all that `info` indexes."""
    held = range(info.index.first, info.index.first + len(info.index.timestamps))
    frames = held if frames is None else frames
    if not frames:
        return
    if frames.step != 1 or frames.start not in held or frames[-1] not in held:
        raise ValueError(f"{frames} is no run of frames within {held}")
    decoded = decode_files(source, frames, threads) if source.is_sequence else _decode(source, info, frames, threads)
    with closing(decoded):  # type: ignore[type-var]
        for number, frame in zip(frames, decoded, strict=False):
            if (frame.width, frame.height) != (info.width, info.height):
                change = f"is {frame.width}×{frame.height}, but the film is {info.width}×{info.height}"
            elif not same_samples(frame.format, info.format):
                change = f"has another kind of samples ({frame.format.name}) than the first"
            else:
                yield to_planes(frame, info.format)
                continue
            entry = source.frame_file(number) if source.is_sequence else None
            raise source.fault(f"frame {number} {change}; split the film there, or replace the frame", entry)


def _decode(source: FilmSource, info: FilmInfo, frames: range, threads: int) -> Iterator[av.VideoFrame]:
    """Start at the nearest key frame. If the first frame does not come out whole, start further back."""
    index = info.index.part(frames)
    points = index.entry_points[index.entry_points["frame"] <= frames.start]
    entry, done, cause = source.files[0], 0, ""
    for point in [*points[points["packet"] > 0][::-1], None]:
        refused: dict[int, str] = {}
        with open_media(source.store, entry.key, entry.version) as container:
            stream = video_stream(container, info.stream)
            packets = _packets_from(container, stream, point)
            decoded = decode_numbered(configure(stream.codec_context, threads), packets, refused)
            if point is not None and stream.name == "h264":
                decoded = _after_whole_picture(decoded, int(point["packet"]))
            try:
                for frame in _wanted_frames(decoded, index, refused):
                    done += 1
                    yield frame
            except av.FFmpegError as error:
                cause = str(error.strerror).lower()
        if done == len(frames):
            return
        cause = refused.get(int(index.packets[done]), cause)
        if done or (refused and stream.codec_context.codec.intra_only):
            break
    raise source.fault(undecodable(frames.start + done, cause or "its data is damaged"))


def _after_whole_picture(decoded: Iterator[av.VideoFrame], packet: int) -> Iterator[av.VideoFrame]:
    """With periodic intra refresh a key packet only begins to renew the picture, and what follows is inexact."""
    first = next((frame for frame in decoded if frame.pts == packet or (frame.pts or 0) > packet + OVERRUN), None)
    if first is not None and first.pts == packet and first.pict_type == PictureType.I:
        yield first
        yield from decoded


def _wanted_frames(
    decoded: Iterator[av.VideoFrame], index: FrameIndex, refused: dict[int, str]
) -> Iterator[av.VideoFrame]:
    """The frames of `index` in order, up to the first that is missing or damaged."""
    wanted = index.packets.tolist()
    members, done = set(wanted), 0
    for frame in decoded:
        if frame.pts is None or frame.pts == wanted[done]:
            if frame.is_corrupt or wanted[done] in refused:
                return
            yield frame
            if (done := done + 1) == len(wanted):
                return
        elif done or frame.pts in members or frame.pts > wanted[0] + OVERRUN:
            return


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
