"""An encoder for 8-bit planes that gives the very bytes of FFmpeg's, in well under half the time."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from reelwright.media.ffv1 import rice
from reelwright.media.ffv1.contexts import fresh_states
from reelwright.media.ffv1.headers import Patch, read_slice, read_stream
from reelwright.media.ffv1.slices import find_slices, with_footer
from reelwright.pixels import Planes

# It goes on with what the first chroma plane has learnt.
SECOND_CHROMA = 2


class RiceEncoder:
    def __init__(self, slices: Sequence[tuple[bytes, Sequence[Patch]]]) -> None:
        """The header and the patches of each slice."""
        self._slices = [(header, [(each, fresh_states(each.table)) for each in patches]) for header, patches in slices]
        samples = max(sum(patch.box[2] * patch.box[3] for patch in patches) for _, patches in slices)
        self._data = np.zeros(rice.MOST_BYTES_PER_SAMPLE * samples + rice.WORD_BYTES, np.uint8)

    @classmethod
    def following(cls, extradata: bytes, planes: Planes, packet: bytes) -> Self | None:
        """One that makes `packet` of `planes`, as FFmpeg has. None if there is no such."""
        if not (stream := read_stream(extradata)):
            return None
        slices = []
        for content in find_slices(packet):
            patches, start = read_slice(stream, packet, content.start, planes[0].shape)
            if len(patches) != len(planes) or not all(map(_lies_within, patches, planes)):
                return None
            slices.append((packet[content.start : start], patches))
        encoder = cls(slices) if slices else None
        return encoder if encoder and encoder(planes) == packet else None

    def __call__(self, planes: Planes) -> bytes:
        """The planes have the shapes of those that it was made for."""
        samples, parts = [_read_only(plane) for plane in planes], []
        for header, patches in self._slices:
            at = 0
            for (patch, fresh), plane in zip(patches, samples, strict=True):
                if patch.plane != SECOND_CHROMA:
                    states = fresh.copy()
                at = rice.encode(plane, patch.box, patch.table, states, self._data, at)
            parts.append(with_footer(header + self._data[: -(-at // 8)].data))
        return b"".join(parts)


def _lies_within(patch: Patch, plane: np.ndarray) -> bool:
    top, left, height, width = patch.box
    return top + height <= plane.shape[0] and left + width <= plane.shape[1]


def _read_only(plane: np.ndarray) -> np.ndarray:
    """One kind of array, so that the loops are compiled once."""
    view = np.ascontiguousarray(plane, np.uint8).view()
    view.flags.writeable = False
    return view
