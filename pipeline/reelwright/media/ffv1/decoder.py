"""A decoder for 8-bit key frames that gives the very samples of FFmpeg's, several times as fast."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain

import av
import numpy as np

from reelwright.media.ffv1 import rice
from reelwright.media.ffv1.slices import find_slices
from reelwright.media.ffv1.slicing import Slicing
from reelwright.media.ffv1.words import COUNT
from reelwright.media.planes import pixel_format, to_frame, to_planes
from reelwright.pixels import Planes


def decode_quickly(
    extradata: bytes, packets: Iterator[av.Packet], by_ffmpeg: Callable[[av.Packet], list[av.VideoFrame]]
) -> Iterator[av.VideoFrame]:
    """FFmpeg decodes the first frame. Our loops do the rest if they agree on that one, until any is unlike it."""
    if (latest := next(packets, None)) is None:
        return
    yield from (first := by_ffmpeg(latest))
    if first and (format := pixel_format(first[0].format)).bits == 8:
        planes = to_planes(first[0], format)
        slicing = Slicing.of(extradata, planes, bytes(latest))
        if slicing and (own := decode(slicing, [bytes(latest)])) and all(map(np.array_equal, own[0], planes)):
            batches = _batches(packets, slicing.frames)
            for batch in batches:
                if not (decoded := decode(slicing, list(map(bytes, batch)))):
                    by_ffmpeg(latest)  # a frame that is no key frame builds on what the last has taught
                    packets = chain(batch, chain.from_iterable(batches))
                    break
                for latest, planes in zip(batch, decoded, strict=True):
                    frame = to_frame(planes, format)
                    frame.pts = latest.pts
                    yield frame
    for packet in packets:
        yield from by_ffmpeg(packet)


def _batches(packets: Iterator[av.Packet], count: int) -> Iterator[list[av.Packet]]:
    """Damage that lies ahead is raised only after the packets before it, which may be all that are wanted."""
    batch: list[av.Packet] = []
    try:
        for packet in packets:
            batch.append(packet)
            if len(batch) == count:
                yield batch
                batch = []
    except Exception:
        if batch:
            yield batch
        raise
    if batch:
        yield batch


def decode(slicing: Slicing, packets: Sequence[bytes]) -> list[Planes] | None:
    """None unless every slice has the header that `slicing` has for it, and its codes end just where it does."""
    spans, offset = [], 0
    for packet in packets:
        contents = find_slices(packet)
        if len(contents) != len(slicing.headers):
            return None
        for content, header in zip(contents, slicing.headers, strict=True):
            if not packet.startswith(header, content.start):
                return None
            spans.append((offset + content.start + len(header), offset + content.stop))
        offset += len(packet)
    data, samples = np.frombuffer(b"".join(packets), np.uint8), slicing.blank()
    for team in slicing.teams(len(packets)):
        cursor = np.zeros((3, COUNT), np.int32)
        cursor[rice.BYTE, : len(team)], stops = zip(*spans[team.start : team.stop], strict=True)
        regular = all(rice.decode(*plane, data, cursor) for plane in slicing.passes(samples, team))
        if not regular or not np.array_equal(rice.ends(cursor)[: len(team)], stops):
            return None
    return list(zip(*samples, strict=True))[: len(packets)]
