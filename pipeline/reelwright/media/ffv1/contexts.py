"""What each context has learnt of its errors: their count, the sum of their sizes, their drift and a bias.

The count and the sum set how many low bits of a code are plain. A state holds how far it is from each limit at which
those bits or the bias change, so that for nine samples in ten learning is one addition of vectors.
"""

from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.cpython.unsafe import numbers

from reelwright.compiled import kernel
from reelwright.lanes import instruction, pointer

# The counts are halved once there are more than this.
MEMORY = 128
MOST_LOW_BITS = 7
# The places in a state. The first `LIMITS` must not be negative.
TO_HALVING, TO_HIGHER_BIAS, TO_LOWER_BIAS, TO_MORE_BITS, TO_FEWER_BITS, LEANING, BIAS, LOW_BITS = range(8)
LIMITS, STATE = 5, 8

# Typed loosely, as a kernel has one kind of whole number where Python has two.
u64: Any = np.uint64
i64: Any = np.int64
leading_zeros: Any = numbers.leading_zeros


def _state(count: Any, sizes: Any, drift: Any, bias: Any, low_bits: Any) -> tuple[Any, ...]:
    covered = count << low_bits
    to_fewer = (2 * sizes - 1 - covered) * (low_bits > 0)
    return MEMORY - count, -drift, drift + count - 1, covered - sizes, to_fewer, 2 * drift + count, bias, low_bits


def _steps() -> np.ndarray:
    """What an error adds to a state, by the low bits and the error's byte."""
    low_bits, errors = np.ogrid[: MOST_LOW_BITS + 1, :256]
    errors = errors.astype(np.int8).astype(int)
    after, before = _state(1, abs(errors), errors, 0, low_bits), _state(0, 0, 0, 0, low_bits)
    return np.dstack(np.broadcast_arrays(*(new - old for new, old in zip(after, before, strict=True)))).ravel()


_STEPS, _FRESH = _steps().astype(np.int16), np.array(_state(1, 4, 0, 0, 2), np.int16)
_compiled_state = kernel(_state)


def fresh_states(table: np.ndarray) -> np.ndarray:
    return np.tile(_FRESH, int(table[:, 127].sum()) + 1)


@instruction
def _add_step(_: Any, states: Any, state: Any, steps: Any, step: Any) -> Any:
    """Tells whether a limit was passed."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        own = pointer(context, builder, states, values[0], values[1], STATE)
        added = pointer(context, builder, steps, values[2], values[3], STATE)
        sums = builder.add(builder.load(own, align=2), builder.load(added, align=2))
        builder.store(sums, own, align=2)
        octets = builder.bitcast(sums, ir.VectorType(ir.IntType(8), 2 * STATE))
        signs = builder.bitcast(builder.icmp_signed("<", octets, octets.type(None)), ir.IntType(2 * STATE))
        return builder.icmp_signed("!=", builder.and_(signs, signs.type(int("10" * LIMITS, 2))), signs.type(0))

    return types.boolean(states, types.intp, steps, types.intp), generate


@partial(kernel, inlined=True)
def learn(states: np.ndarray, state: int, low_bits: int, error: int) -> None:
    """`error` is a byte."""
    if not _add_step(states, state, _STEPS, STATE * (256 * low_bits + error)):
        return
    count, drift = MEMORY - states[u64(state + TO_HALVING)], -i64(states[u64(state + TO_HIGHER_BIAS)])
    sizes, bias = (count << low_bits) - states[u64(state + TO_MORE_BITS)], i64(states[u64(state + BIAS)])
    if count > MEMORY:
        count, sizes, drift = MEMORY // 2 + 1, sizes >> 1, drift >> 1
    step = (drift + count - 1 >> 63) - (-drift >> 63)
    drift, bias = min(max(drift - step * count, 1 - count), 0), min(max(bias + step, -128), 127)
    low_bits = max(i64(leading_zeros(count)) - i64(leading_zeros(sizes | 1)), 0)
    settled = _compiled_state(count, sizes, drift, bias, low_bits + (count << low_bits < sizes))
    for place in range(STATE):
        states[u64(state + place)] = settled[place]
