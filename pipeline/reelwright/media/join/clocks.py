"""Puts the picture's and the other tracks' packets on the output's clock."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from math import floor
from typing import Self

import av
import numpy as np
from av.stream import Stream

from reelwright.media.info import FilmInfo
from reelwright.media.output import Output
from reelwright.media.read.indexing import LONGEST_PAUSE

# Sound before the start is not played, but a decoder needs this much of it to settle.
PRE_ROLL = Fraction(1, 10)
# A clock that falls back by more than this was restarted. Less is jitter, unless the picture's fell back too.
CLOCK_JUMP = Fraction(1, 4)


@dataclass(frozen=True)
class PictureClock:
    """The frames' times in the output."""

    time_base: Fraction
    ticks: np.ndarray
    """One for each frame, and the end of the last."""
    origin: Fraction
    """The source's time that is the output's zero."""

    @classmethod
    def of(cls, info: FilmInfo, output: Output) -> Self:
        index = info.index
        # A viewing copy starts at once. A master keeps the source's clock, unless picture or sound starts before zero.
        start = int(index.timestamps[0])
        if output.kind != "h264":
            start = min(start + floor(min(info.sound.file_starts, default=Fraction(0)) / index.time_base), 0)
        ticks = np.append(index.timestamps, index.timestamps[-1] + index.last_duration) - start
        return cls(index.time_base, ticks, start * index.time_base)

    def stamp(self, packet: av.Packet, frame: int, stored_at: int) -> None:
        packet.time_base, packet.pts = self.time_base, int(self.ticks[frame])
        packet.dts = int(self.ticks[stored_at] if stored_at >= 0 else stored_at * (self.ticks[1] - self.ticks[0]))
        packet.duration = int(self.ticks[frame + 1] - self.ticks[frame])

    def frame_at(self, seconds: Fraction) -> int:
        ticks = float(seconds / self.time_base)
        later = int(np.searchsorted(self.ticks, int(ticks), "right"))
        near = range(max(later - 1, 0), min(later + 1, len(self.ticks)))
        return min(near, key=lambda frame: abs(self.ticks[frame] - ticks))


class TrackClock:
    """`origin` is the track's time that becomes zero, and `shifts` are those of `SoundTiming`."""

    def __init__(self, source: Stream, origin: Fraction, shifts: Sequence[tuple[int, Fraction]] = ()) -> None:
        self._time_base, self._is_sound = source.time_base or Fraction(1, 1000), source.type == "audio"
        self._shift = -round(origin / self._time_base)
        self._shifts = [(position, self._shift + round(added / self._time_base)) for position, added in shifts]
        self._demuxer = source.container.format.name
        self._last: int | None = None
        self._next = (source.start_time or 0) + self._shift
        self._position = 0

    def retime(self, packet: av.Packet) -> bool:
        """False if the packet ends before the output starts."""
        stamp = packet.pts if packet.pts is not None else packet.dts
        self._position = packet.pos or self._position
        if stamp is not None and self._last is not None:
            self._follow_jump(stamp, self._last)
        time = self._next if stamp is None else stamp + self._shift
        if self._last is not None:
            time = max(time, self._last + self._is_sound)
        self._last, self._next = time, time + (packet.duration or 0)
        packet.pts = packet.dts = time if self._is_sound else max(time, 0)
        return self._next * self._time_base > (-PRE_ROLL if self._is_sound else -1)

    def _follow_jump(self, stamp: int, last: int) -> None:
        """Where the clock starts anew, the track moves as the picture did. If that fits nowhere, it just runs on."""
        step = (stamp + self._shift - last) * self._time_base
        if self._demuxer == "dv" or not self._is_sound:
            passed = [shift for position, shift in self._shifts if position <= self._position]
            self._shift = passed[-1] if passed else self._shift
        elif step < -CLOCK_JUMP / (5 if self._shifts else 1) or (
            step > LONGEST_PAUSE and self._demuxer in ("mpegts", "mpeg")
        ):
            seamless = self._next - stamp
            nearest = min(
                (shift for _, shift in self._shifts), key=lambda shift: abs(shift - seamless), default=seamless
            )
            self._shift = nearest if abs(nearest - seamless) * self._time_base < 1 else seamless
