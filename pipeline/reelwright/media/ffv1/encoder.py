"""An encoder for 8-bit planes that gives the very bytes of FFmpeg's, several times as fast."""

from typing import Self

import numpy as np

from reelwright.media.ffv1 import masks, rice
from reelwright.media.ffv1.slices import with_footer
from reelwright.media.ffv1.slicing import Slicing
from reelwright.media.ffv1.words import COUNT, WORD_BYTES
from reelwright.pixels import Planes


class RiceEncoder:
    """It holds frames back until it has enough to code side by side."""

    def __init__(self, slicing: Slicing) -> None:
        self._slicing, self._samples, self._waiting = slicing, slicing.blank(), 0
        largest = int(slicing.boxes[..., 2:].prod(2).sum(0).max())
        self._room = rice.MOST_BYTES_PER_SAMPLE * largest + WORD_BYTES
        self._data = np.empty(COUNT * self._room, np.uint8)

    @classmethod
    def following(cls, extradata: bytes, planes: Planes, packet: bytes) -> Self | None:
        """One that makes `packet` of `planes`, as FFmpeg has. None if there is no such."""
        slicing = Slicing.of(extradata, planes, packet)
        encoder = cls(slicing) if slicing else None
        return encoder if encoder and encoder.add(planes) + encoder.flush() == [packet] else None

    def add(self, planes: Planes) -> list[bytes]:
        """The packets that are ready. The planes have the shapes of those that it was made for."""
        for samples, plane in zip(self._samples, planes, strict=True):
            samples[self._waiting] = plane
        self._waiting += 1
        return self.flush() if self._waiting == self._slicing.frames else []

    def flush(self) -> list[bytes]:
        frames, self._waiting = self._waiting, 0
        slices = [each for team in self._slicing.teams(frames) for each in self._slices(team)]
        count = len(self._slicing.headers)
        return [b"".join(slices[frame * count : (frame + 1) * count]) for frame in range(frames)]

    def _slices(self, team: range) -> list[bytes]:
        cursor, headers = np.zeros((3, COUNT), np.int32), self._slicing.headers
        cursor[rice.BYTE] = starts = self._room * np.arange(COUNT)
        for plane in self._slicing.passes(self._samples, team):
            rice.encode(*plane, self._data, cursor)
        codes = (self._data[start:end].data for start, end in zip(starts, rice.ends(cursor), strict=True))
        return [with_footer(headers[number % len(headers)] + own) for number, own in zip(team, codes, strict=False)]


class MaskEncoder(RiceEncoder):
    """For one plane of 0 and 255. It holds nothing back."""

    def add(self, planes: Planes) -> list[bytes]:
        mask, (boxes,), slices = np.ascontiguousarray(planes[0]).view(np.int8), self._slicing.boxes.tolist(), []
        for header, (top, left, height, width) in zip(self._slicing.headers, boxes, strict=True):
            length = masks.encode_slice(mask, top, left, height, width, self._data)
            slices.append(with_footer(header + self._data[:length].data))
        return [b"".join(slices)]
