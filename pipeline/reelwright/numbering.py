"""The source's own names for its frames: the numbers in its file names, and its timecode."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Self

import pyarrow as pa

from reelwright.media import FilmInfo, FilmSource, timecode


@dataclass(frozen=True)
class Numbering:
    count: int
    rate: Fraction
    first_number: int = 0
    first_timecode: str | None = None

    @classmethod
    def of(cls, source: FilmSource, info: FilmInfo) -> Self:
        stated = info.timecode if info.timecode and timecode.PATTERN.fullmatch(info.timecode) else None
        return cls(info.count, info.rate, source.numbers[0] if source.numbers else 0, stated)

    @property
    def numbers(self) -> range:
        return range(self.first_number, self.first_number + self.count)

    @property
    def start(self) -> str:
        """Frame 0 on a timeline. Editing programs take a frame's number for its timecode where it has none."""
        return self.first_timecode or timecode.later("00:00:00:00", self.first_number, self.rate)

    def timecode(self, frame: int) -> str | None:
        return self.first_timecode and timecode.later(self.first_timecode, frame, self.rate)

    def frame_at(self, code: str) -> int:
        """It may lie past the film's end, but never before its start: a film may run through midnight."""
        start = self.start
        # People type colons throughout. Whether frames are dropped is the film's affair.
        frames, day = (
            timecode.count_frames(each[:8] + start[8] + each[9:], self.rate) for each in (code, "24:00:00:00")
        )
        return (frames - timecode.count_frames(start, self.rate)) % day

    def labelled(self, log: pa.Table) -> pa.Table:
        """A log with its columns `source_frame` and `timecode` filled in, for each row's first frame."""
        column = next((name for name in ("frame", "first_frame") if name in log.column_names), None)
        frames = log[column].combine_chunks() if column else pa.repeat(0, len(log))
        each = frames.dictionary_encode()
        codes = pa.array([self.timecode(frame) for frame in each.dictionary.to_pylist()], pa.string())
        numbers = pa.array(frames.to_numpy().astype("int64") + self.first_number)
        for name, values in (("source_frame", numbers), ("timecode", codes.take(each.indices))):
            log = log.set_column(log.schema.get_field_index(name), name, values)
        return log
