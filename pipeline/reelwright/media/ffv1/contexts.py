"""What encoder and decoder both work out for a sample: its prediction, its context, and what that has learnt."""

import numpy as np

from reelwright.compiled import inlined
from reelwright.media.ffv1.words import (
    COUNT,
    Words,
    float_bits,
    gather_pairs,
    load_row,
    narrowed,
    scatter_pairs,
    where,
    widened,
)

# FFmpeg's small model: a difference rises by a level at each of these sizes, and three differences make a context.
RISES = (1, 2, 5, 12, 35)
LEVELS = 2 * len(RISES) + 1
# A context and its negative share a state. One more takes the place of any for a slice that has nothing to code.
SPARE = (LEVELS**3 + 1) // 2
# A state's counts are halved once it has seen this many errors.
MEMORY = 128
FRACTION_BITS, EXPONENT_BIAS = 23, 127
_FIRST_STATES = (2 * (SPARE + 1) * np.arange(COUNT, dtype=np.int32))[None]


def fresh_states() -> np.ndarray:
    return np.tile(np.array([1 << 16 | 4, 0], np.int32), COUNT * (SPARE + 1))


@inlined
def signed_byte(value: Words) -> Words:
    return value << 24 >> 24


@inlined
def _level(difference: Words) -> Words:
    """In and out, narrowed words."""
    level = min(max(difference, -RISES[1]), RISES[1])
    for rise in RISES[2:]:
        level += (difference <= -rise) - (difference >= rise)
    return level


@inlined
def surroundings(upper: np.ndarray, x: int, left: Words) -> tuple[Words, Words]:
    """The context and the median prediction. The row above has a place more at each end."""
    corner, above, beyond = load_row(upper, x), load_row(upper, x + 1), load_row(upper, x + 2)
    overhead = _level(narrowed(corner - above)) + LEVELS * _level(narrowed(above - beyond))
    context = widened(_level(narrowed(left - corner))) + LEVELS * widened(overhead)
    low, high = min(left, above), max(left, above)
    return context, low + high - min(max(corner, low), high)


@inlined
def recall(states: np.ndarray, context: Words, coded: Words) -> tuple[Words, ...]:
    """A state: its place, the count of its errors, the sum of their sizes, their drift, and its bias."""
    place = load_row(_FIRST_STATES, 0) + 2 * where(coded, abs(context), SPARE)
    first, second = gather_pairs(states, place)
    return place, first >> 16, first & 0xFFFF, second << 16 >> 16, second >> 16


@inlined
def advice(state: tuple[Words, ...]) -> tuple[Words, Words, Words]:
    """How many low bits of a code are plain, -1 where errors lean to the negative, and the bias."""
    _, count, sizes, drift, bias = state
    # As many as `count` must be doubled to reach `sizes`. A float's bits grow by the same with each doubling.
    doublings = float_bits(sizes) - float_bits(count) + (1 << FRACTION_BITS) - 1 >> FRACTION_BITS
    return max(doublings, 0), 2 * drift + count < 0, bias


@inlined
def learn(states: np.ndarray, state: tuple[Words, ...], error: Words) -> None:
    place, count, sizes, drift, bias = state
    halved = -(count == MEMORY)
    count, sizes, drift = (count >> halved) + 1, sizes + abs(error) >> halved, drift + error >> halved
    lower, higher = drift <= -count, drift > 0
    drift = min(max(drift + (count & lower) - (count & higher), 1 - count), 0)
    bias = min(max(bias + lower - higher, -128), 127)
    scatter_pairs(states, place, count << 16 | sizes, bias << 16 | drift & 0xFFFF)
