"""Where a stream's slices lie, as one packet shows, and how those of several frames are coded side by side."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from reelwright.lanes import FEATURES
from reelwright.media.ffv1.contexts import fresh_states
from reelwright.media.ffv1.headers import read_slice, read_stream
from reelwright.media.ffv1.slices import find_slices
from reelwright.media.ffv1.words import COUNT
from reelwright.pixels import Planes

# It goes on with what the first chroma plane has learnt.
SECOND_CHROMA = 2
# Of the frames that are coded together. Large frames in few slices would need more, and are left to FFmpeg.
MOST_SAMPLES = 2**27
# With narrower vectors FFmpeg is as quick.
WORTHWHILE = "+avx2" in FEATURES


@dataclass(frozen=True)
class Slicing:
    shapes: tuple[tuple[int, ...], ...]
    """Of the planes."""
    headers: tuple[bytes, ...]
    """Of the slices. Key frames of one stream all have the same, unless their field order or pixel shape changes."""
    boxes: np.ndarray
    """(planes, slices, 4)"""

    @classmethod
    def of(cls, extradata: bytes, planes: Planes, packet: bytes) -> Self | None:
        """From a packet and the planes that it stands for. None if our loops cannot code such frames."""
        shapes, contents = tuple(plane.shape for plane in planes), find_slices(packet)
        try:
            stream = read_stream(extradata) if WORTHWHILE else None
            if not stream or len(stream.shifts) != len(planes) or len(contents) != np.prod(stream.grid):
                return None
            slices = [found for each in contents if (found := read_slice(stream, packet, each.start, shapes[0]))]
        except IndexError:  # a header that FFmpeg overlooks as damaged
            return None
        if len(slices) < len(contents):
            return None
        headers = tuple(packet[each.start : start] for each, (_, start) in zip(contents, slices, strict=True))
        slicing = cls(shapes, headers, np.array([boxes for boxes, _ in slices]).swapaxes(0, 1))
        inside = (slicing.boxes[..., :2] + slicing.boxes[..., 2:] <= np.array(shapes)[:, None]).all()
        return slicing if inside and slicing.frames * sum(plane.size for plane in planes) <= MOST_SAMPLES else None

    @property
    def frames(self) -> int:
        """How many are coded together."""
        return max(COUNT // len(self.headers), 1)

    def blank(self) -> list[np.ndarray]:
        """For each plane, (frames + 1, H, W): `rows` needs one to spare."""
        return [np.zeros((self.frames + 1, *shape), np.uint8) for shape in self.shapes]

    def teams(self, frames: int) -> Iterator[range]:
        """The slices of so many frames, counted through, at most `COUNT` at a time."""
        numbers = range(frames * len(self.headers))
        return (numbers[first : first + COUNT] for first in numbers[::COUNT])

    def passes(self, samples: Sequence[np.ndarray], team: range) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The samples, boxes and states of each plane in turn, as `rice` takes them."""
        frames, slices = np.divmod(team, len(self.headers))
        for plane, (own, places) in enumerate(zip(samples, self.boxes, strict=True)):
            if plane != SECOND_CHROMA:
                states = fresh_states()
            boxes = np.zeros((5, COUNT), np.int32)
            boxes[:, : len(team)] = frames, *places[slices].T
            yield own, boxes, states
