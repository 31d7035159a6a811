"""The range-coded headers of a stream and of its slices, as FFmpeg has just written them."""

from dataclasses import dataclass

import numpy as np

# The standard's default transitions: how far a one raises each state, from the lowest to the highest.
LOWEST_STATE, EVEN_STATE = 8, 128
_RISES = [
    int(digit, 16)
    for digit in "ccccccccccccccccccbbbbbbbbbbbbbbbbbbbbaaaaaaaaaaaaaaaaaaaa9999999999999999999988"
    "88888888888888888887777777777777777777766666666666666666666555555555555555555554"
    "444444444444444444433343333333332333333222223222222122222212111121111111111111110"
]
# The state of the bit that parts a slice's header from its samples.
PARTING_STATE = 129
STATES_PER_NUMBER = 32
# Differences that choose a context, of which the small model uses the nearest.
INPUTS, NEAR_INPUTS = 5, 3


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
        self._states[slot] += _RISES[state - LOWEST_STATE] if one else -_RISES[256 - state - LOWEST_STATE]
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

    def quantiser(self) -> np.ndarray:
        """The level of each difference, by its lowest eight bits. It has states of its own."""
        outer, levels = self._states, list[int]()
        self.reset()
        while len(levels) < 128:
            levels += [levels[-1] + 1 if levels else 0] * (self.number() + 1)
        self._states = outer
        return np.array([*levels, -levels[-1], *(-level for level in levels[:0:-1])])


@dataclass(frozen=True)
class Stream:
    """One of 8-bit planes in Golomb-Rice codes."""

    chroma_shift: tuple[int, int] | None
    """Rows and columns. None for grey."""
    alpha: bool
    grid: tuple[int, int]
    """Rows and columns of slices."""
    tables: tuple[np.ndarray | None, ...]
    """For each set, what the `NEAR_INPUTS` add to a context. None where further ones count too."""


@dataclass(frozen=True)
class Patch:
    """One plane's part of a slice."""

    plane: int
    box: tuple[int, int, int, int]
    """Top, left, height and width."""
    table: np.ndarray


def read_stream(extradata: bytes) -> Stream | None:
    """None for any other kind."""
    reader = _RangeReader(extradata)
    if [reader.number() for _ in range(5)] != [3, 4, 0, 0, 8]:  # version, its revision, coder, colour space and bits
        return None
    chroma, across, down, alpha = reader.flag(), reader.number(), reader.number(), reader.flag()
    columns, rows, sets = reader.number() + 1, reader.number() + 1, reader.number()
    tables = tuple(_table([reader.quantiser() for _ in range(INPUTS)]) for _ in range(sets))
    return Stream((down, across) if chroma else None, alpha, (rows, columns), tables)


def _table(quantisers: list[np.ndarray]) -> np.ndarray | None:
    scales = np.cumprod([1, *(2 * levels.max() + 1 for levels in quantisers[:-1])])
    near, far = np.split(np.stack(quantisers) * scales[:, None], [NEAR_INPUTS])
    return None if far.any() else near.astype(np.int16)


def read_slice(stream: Stream, packet: bytes, start: int, size: tuple[int, ...]) -> tuple[list[Patch], int]:
    """The patches with a table of the slice at `start`, in frames of this size, and where their codes begin."""
    reader = _RangeReader(packet, start)
    if start == 0:
        reader.bit(EVEN_STATE)  # whether this is a key frame
    column, row, _, _ = (reader.number() for _ in range(4))
    tables = [stream.tables[reader.number()] for _ in range(2 + stream.alpha)]
    for _ in range(3):  # the field order, and the pixels' shape
        reader.number()
    reader.bit(PARTING_STATE)
    (top, bottom), (left, right) = (
        (length * place // count, length * (place + 1) // count)
        for length, place, count in zip(size, (row, column), stream.grid, strict=True)
    )
    patches = []
    for plane, shift in enumerate([(0, 0), stream.chroma_shift, stream.chroma_shift, (0, 0) if stream.alpha else None]):
        if shift and (table := tables[(plane + 1) // 2]) is not None:
            down, across = shift
            box = top >> down, left >> across, -(top - bottom >> down), -(left - right >> across)
            patches.append(Patch(plane, box, table))
    return patches, reader.position - 1
