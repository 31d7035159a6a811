"""The samples of a patch in adaptive Golomb-Rice codes. On grain, tables and vectors are far quicker than branches."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from reelwright.compiled import kernel
from reelwright.lanes import instruction, pointer
from reelwright.media.ffv1.contexts import BIAS, LEANING, LOW_BITS, MOST_LOW_BITS, STATE, i64, learn, u64

# A code with this many zeros goes on with a plain byte.
ESCAPE, LONGEST_CODE = 12, 20
# A run's length and the code that ends it take no more.
MOST_BYTES_PER_SAMPLE = 5
WORD_BYTES = 8
# Runs are counted in blocks of two to the power of these, up the ladder while they last and down when they end.
_RUN_BITS = np.array([*np.repeat(range(4), 4), *np.repeat(range(4, 8), 2), *range(8, 25)], np.int64)


def _codes() -> np.ndarray:
    """By the low bits and the error's byte: the code, and its length in the lowest byte."""
    low_bits, errors = np.arange(MOST_LOW_BITS + 1)[:, None], np.arange(256).astype(np.int8).astype(int)
    ranks = 2 * abs(errors) - (errors < 0)
    zeros = ranks >> low_bits
    usual = ranks - (zeros - 1 << low_bits) << 8 | zeros + 1 + low_bits
    return np.where(zeros < ESCAPE, usual, ranks - (ESCAPE - 1) << 8 | LONGEST_CODE).astype(np.uint32)


_CODES = _codes()


def _word_at(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    place = pointer(context, builder, signature.args[0], values[0], values[1], WORD_BYTES)
    return builder.bitcast(place, ir.IntType(64).as_pointer())


@instruction
def _load_word(_: Any, data: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_word_at(context, builder, signature, values), align=1)

    return types.uint64(data, types.intp), generate


@instruction
def _store_swapped(_: Any, data: Any, at: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(builder.bswap(values[2]), _word_at(context, builder, signature, values), align=1)

    return types.void(data, types.intp, types.uint64), generate


@kernel
def _put(data: np.ndarray, at: int, held: int, value: int, count: int) -> tuple[int, int]:
    """Writes `count` bits at bit `at`, and zeros after them. `held` ends with the bits before."""
    held = held << count | value
    _store_swapped(data, at >> 3, u64(held) << u64(64 - (at & 7) - count))
    return at + count, held


@kernel
def _predict(
    upper: np.ndarray, lower: np.ndarray, table: np.ndarray, contexts: np.ndarray, residuals: np.ndarray
) -> None:
    """For each sample of `lower`: where its context's state begins, and what the median predictor misses by."""
    above, own, steps = upper[1:], lower[1:], residuals
    for x in range(len(steps)):
        steps[x] = upper[x] - above[x]
    for x in range(len(contexts)):
        contexts[x] = table[0, np.uint8(lower[x] - upper[x])] + table[1, steps[x]] + table[2, steps[u64(x + 1)]]
    for x in range(len(contexts)):
        low, high = min(lower[x], above[x]), max(lower[x], above[x])
        missed = np.uint8(own[x] - np.uint8(np.uint8(low + high) - min(max(upper[x], low), high)))
        residuals[x] = np.uint8(-missed) if contexts[x] < 0 else missed
    for x in range(len(contexts)):
        contexts[x] = abs(contexts[x]) * STATE


@kernel
def _encode_row(
    contexts: np.ndarray, residuals: np.ndarray, states: np.ndarray, data: np.ndarray, at: int, held: int, rung: int
) -> tuple[int, int, int]:
    x, width = 0, len(contexts)
    while x < width:
        residual = i64(residuals[u64(x)])
        if contexts[u64(x)] == 0:  # flat surroundings begin a run
            run = 0
            while x + WORD_BYTES <= width and not _load_word(residuals, x):
                x, run = x + WORD_BYTES, run + WORD_BYTES
            while x < width and residuals[u64(x)] == 0:
                x, run = x + 1, run + 1
            while run >> _RUN_BITS[rung]:
                run, rung = run - (1 << _RUN_BITS[rung]), rung + 1
                at, held = _put(data, at, held, 1, 1)
            if x == width:
                if run:
                    at, held = _put(data, at, held, 1, 1)
                break
            at, held = _put(data, at, held, run, 1 + _RUN_BITS[rung])
            rung, residual = max(rung - 1, 0), i64(residuals[u64(x)])
            residual -= residual < 128  # it cannot be zero, so the positive ones move down
        state = i64(contexts[u64(x)])
        error, low_bits = residual - states[u64(state + BIAS)] & 255, i64(states[u64(state + LOW_BITS)])
        code = i64(_CODES[u64(low_bits), np.uint8(error ^ states[u64(state + LEANING)] >> 15)])
        at, held = _put(data, at, held, code >> 8, code & 255)
        learn(states, state, low_bits, error)
        x += 1
    return at, held, rung


@kernel
def encode(
    plane: np.ndarray, box: tuple[int, int, int, int], table: np.ndarray, states: np.ndarray, data: np.ndarray, at: int
) -> int:
    """Writes from bit `at` on, and returns where it ended."""
    top, left, height, width = box
    # With a place more at each end: left of a row is the sample above its first, and its last is repeated.
    upper, lower = np.zeros(width + 2, np.uint8), np.zeros(width + 2, np.uint8)
    contexts, residuals = np.empty(width, np.int16), np.empty(width + 1, np.uint8)
    held, rung = i64(data[at >> 3]) >> 8 - (at & 7), 0
    for y in range(top, top + height):
        upper, lower = lower, upper
        samples, own = plane[y, left:], lower[1:]
        for x in range(width):
            own[x] = samples[x]
        lower[0], upper[-1] = upper[1], upper[-2]
        _predict(upper, lower, table, contexts, residuals)
        at, held, rung = _encode_row(contexts, residuals, states, data, at, held, rung)
    return at
