"""The range-coded headers of a stream and of its slices, as far as they say where each slice lies."""

from dataclasses import dataclass

from reelwright.media.ffv1.contexts import RISES

# The standard's default transitions: how far a one raises each state, from the lowest to the highest.
LOWEST_STATE, EVEN_STATE = 8, 128
_TRANSITIONS = [
    int(digit, 16)
    for digit in "ccccccccccccccccccbbbbbbbbbbbbbbbbbbbbaaaaaaaaaaaaaaaaaaaa9999999999999999999988"
    "88888888888888888887777777777777777777766666666666666666666555555555555555555554"
    "444444444444444444433343333333332333333222223222222122222212111121111111111111110"
]
# The state of the bit that parts a slice's header from its samples.
PARTING_STATE = 129
STATES_PER_NUMBER = 32
# Where the levels of each of the five differences that choose a context rise. The small model uses the nearest three.
SMALL_MODEL = [RISES] * 3 + [()] * 2


class _RangeReader:
    def __init__(self, data: bytes, start: int = 0) -> None:
        self._data, self.position = data, start + 2
        self._value, self._range = int.from_bytes(data[start : start + 2]), 0xFF00
        self.reset()

    def reset(self) -> None:
        self._states = [EVEN_STATE] * STATES_PER_NUMBER

    def bit(self, state: int) -> bool:
        ones = self._range * state >> 8
        one = self._value >= self._range - ones
        self._value, self._range = (
            (self._value - self._range + ones, ones) if one else (self._value, self._range - ones)
        )
        if self._range < 256:
            self._value, self._range = self._value << 8 | self._data[self.position], self._range << 8
            self.position += 1
        return one

    def flag(self, slot: int = 0) -> bool:
        state = self._states[slot]
        one = self.bit(state)
        self._states[slot] += _TRANSITIONS[state - LOWEST_STATE] if one else -_TRANSITIONS[256 - state - LOWEST_STATE]
        return one

    def number(self) -> int:
        if self.flag():
            return 0
        digits, value = 0, 1
        while self.flag(1 + min(digits, 9)):
            digits += 1
        for digit in reversed(range(digits)):
            value = 2 * value + self.flag(22 + min(digit, 9))
        return value

    def quantiser(self) -> tuple[int, ...]:
        """The sizes of a difference at which its level rises. It has states of its own."""
        outer, ends = self._states, [0]
        self.reset()
        while ends[-1] < 128:
            ends.append(ends[-1] + self.number() + 1)
        self._states = outer
        return tuple(ends[1:-1])


@dataclass(frozen=True)
class Stream:
    """One of 8-bit planes in Golomb-Rice codes."""

    shifts: tuple[tuple[int, int], ...]
    """How many times each plane's rows and columns are halved."""
    alpha: bool
    grid: tuple[int, int]
    """Rows and columns of slices."""
    small: tuple[bool, ...]
    """For each set of quantisers, whether it is the `SMALL_MODEL`."""


Box = tuple[int, int, int, int]
"""Top, left, height and width."""


def read_stream(extradata: bytes) -> Stream | None:
    """None for any other kind."""
    reader = _RangeReader(extradata)
    if [reader.number() for _ in range(5)] != [3, 4, 0, 0, 8]:  # version, its revision, coder, colour space and bits
        return None
    chroma, across, down, alpha = reader.flag(), reader.number(), reader.number(), reader.flag()
    columns, rows, sets = reader.number() + 1, reader.number() + 1, reader.number()
    small = tuple([reader.quantiser() for _ in SMALL_MODEL] == SMALL_MODEL for _ in range(sets))
    return Stream(((0, 0), *[(down, across)] * (2 * chroma), *[(0, 0)] * alpha), alpha, (rows, columns), small)


def read_slice(stream: Stream, packet: bytes, start: int, size: tuple[int, ...]) -> tuple[list[Box], int] | None:
    """Each plane's part of the slice at `start`, in frames of this size, and where their codes begin.

    None unless it is of a key frame, fills one place of the grid, and uses the small model.
    """
    reader = _RangeReader(packet, start)
    key = start > 0 or reader.bit(EVEN_STATE)
    column, row, wider, taller = (reader.number() for _ in range(4))
    if not key or wider or taller or not all(stream.small[reader.number()] for _ in range(2 + stream.alpha)):
        return None
    for _ in range(3):  # the field order, and the pixels' shape
        reader.number()
    reader.bit(PARTING_STATE)
    (top, bottom), (left, right) = (
        (length * place // count, length * (place + 1) // count)
        for length, place, count in zip(size, (row, column), stream.grid, strict=True)
    )
    boxes = [(top >> y, left >> x, -(top - bottom >> y), -(left - right >> x)) for y, x in stream.shifts]
    return boxes, reader.position - 1
