"""The samples of one plane in adaptive Golomb-Rice codes.

Within a slice each sample depends on the last, so `COUNT` slices go in step, one to a word. `samples` and `boxes` are
as in `rows`. `cursor` (3, COUNT) holds the byte of `data` that each has come to, how many bits of it are used, and, for
encoding, those bits.
"""

import numpy as np

from reelwright.compiled import inlined, kernel
from reelwright.media.ffv1.contexts import (
    EXPONENT_BIAS,
    FRACTION_BITS,
    advice,
    learn,
    recall,
    signed_byte,
    surroundings,
)
from reelwright.media.ffv1.rows import HEIGHT, WIDTH, put_row, take_row, widths_at
from reelwright.media.ffv1.words import (
    COUNT,
    WORD_BITS,
    WORD_BYTES,
    Words,
    anywhere,
    float_bits,
    gather_bytes,
    load_row,
    scatter_bytes,
    store_row,
    top_bits,
    where,
    zeros,
)

BYTE, USED, HELD = range(3)
# A code with this many zeros goes on with a plain byte.
ESCAPE, LONGEST_CODE = 12, 20
# A run's length and the code that ends it take no more.
MOST_BYTES_PER_SAMPLE = 5


def ends(cursor: np.ndarray) -> np.ndarray:
    """The byte after each slice's last code."""
    return cursor[BYTE] + (cursor[USED] + 7 >> 3)


@inlined
def _run_bits(rung: Words) -> Words:
    """Runs are counted in blocks of two to this power, up a ladder while they last and down when they end."""
    return max(max(rung >> 2, (rung >> 1) - 4), rung - 16)


@inlined
def _begin_row(upper: np.ndarray, lower: np.ndarray, boxes: np.ndarray, y: int) -> tuple[Words, Words]:
    """Each slice's width, and what counts as left of its first sample."""
    store_row(lower, 0, load_row(upper, 1))
    return widths_at(boxes, y), load_row(upper, 1)


@inlined
def _written(data: np.ndarray, byte: Words, used: Words, held: Words) -> tuple[Words, Words, Words]:
    """Stores the `used` bits of `held`, and zeros after them. What does not fill a byte is held on to."""
    scatter_bytes(data, byte, held << (WORD_BITS - used & WORD_BITS - 1))
    return byte + (used >> 3), used & 7, held & (1 << (used & 7)) - 1


@kernel
def encode(samples: np.ndarray, boxes: np.ndarray, states: np.ndarray, data: np.ndarray, cursor: np.ndarray) -> None:
    widest = boxes[WIDTH].max()
    upper, lower = np.zeros((widest + 2, COUNT), np.uint8), np.zeros((widest + 2, COUNT), np.uint8)
    byte, used, held, rung = load_row(cursor, BYTE), load_row(cursor, USED), load_row(cursor, HELD), zeros()
    for y in range(boxes[HEIGHT].max()):
        upper, lower = lower, upper
        take_row(samples, boxes, y, lower)
        (widths, left), running, run = _begin_row(upper, lower, boxes, y), zeros(), zeros()
        for x in range(widest):
            (context, predicted), live = surroundings(upper, x, left), widths > x
            left = where(live, load_row(lower, x + 1), left)  # beyond a row's end its last sample is repeated
            store_row(lower, x + 1, left)
            residual = signed_byte(where(context < 0, predicted - left, left - predicted))

            begun = live & (running | (context == 0))  # flat surroundings begin a run
            if anywhere(begun):
                running, bits = begun & (residual == 0), _run_bits(rung)
                run, broken = run - running, begun & ~running
                full = run == 1 << bits
                marked = running & (full | (widths == x + 1))
                length = where(broken, 1 + bits, -marked)
                held, used = held << length | where(broken, run, -marked), used + length
                rung, run = max(rung - full + broken, 0), run & ~(marked | broken)
                if anywhere(used > WORD_BITS - LONGEST_CODE):
                    byte, used, held = _written(data, byte, used, held)

            coded = live & ~running
            if anywhere(coded):
                state = recall(states, context, coded)
                low_bits, leaning, bias = advice(state)
                # What ends a run cannot be zero, so the positive ones move down.
                error = signed_byte(residual + (begun & (residual > 0)) - bias) & coded
                rank = (error ^ leaning) << 1 ^ (error ^ leaning) >> 31
                usual = rank >> low_bits < ESCAPE
                code = where(usual, rank & (1 << low_bits) - 1 | 1 << low_bits, rank - (ESCAPE - 1)) & coded
                length = where(usual, (rank >> low_bits) + 1 + low_bits, LONGEST_CODE) & coded
                byte, used, held = _written(data, byte, used + length, held << length | code)
                learn(states, state, error)
        store_row(lower, widest + 1, left)
    for row, words in enumerate(_written(data, byte, used, held)):
        store_row(cursor, row, words)


@inlined
def _upcoming(data: np.ndarray, byte: Words, used: Words) -> tuple[Words, Words, Words]:
    """The same place with under a byte used, and a word that begins with the bits there."""
    byte, used = min(byte + (used >> 3), len(data) - WORD_BYTES), used & 7
    return byte, used, gather_bytes(data, byte) << used


@inlined
def _leading_zeros(upcoming: Words) -> Words:
    """Exact below `ESCAPE`."""
    return EXPONENT_BIAS + ESCAPE - 1 - (float_bits(top_bits(upcoming, ESCAPE)) >> FRACTION_BITS)


@kernel
def decode(samples: np.ndarray, boxes: np.ndarray, states: np.ndarray, data: np.ndarray, cursor: np.ndarray) -> bool:
    """False if there was a code that no encoder writes."""
    widest = boxes[WIDTH].max()
    upper, lower = np.zeros((widest + 2, COUNT), np.uint8), np.zeros((widest + 2, COUNT), np.uint8)
    byte, used, rung, ranks = load_row(cursor, BYTE), load_row(cursor, USED), zeros(), zeros()
    for y in range(boxes[HEIGHT].max()):
        upper, lower = lower, upper
        (widths, left), running, ending, run = _begin_row(upper, lower, boxes, y), zeros(), zeros(), zeros()
        for x in range(widest):
            (context, predicted), live = surroundings(upper, x, left), widths > x
            byte, used, upcoming = _upcoming(data, byte, used)

            begun = live & (running | (context == 0))
            if anywhere(begun):
                asking, bits = begun & (run == 0) & ~ending, _run_bits(rung)
                full, last = asking & (upcoming < 0), asking & (upcoming >= 0)
                run = where(full, 1 << bits, where(last, top_bits(upcoming, 1 + bits), run))
                length = where(last, 1 + bits, -full)
                rung = max(rung - (full & (run + x <= widths)) + last, 0)
                running = begun & (run > 0)
                run, ending = run + running, (ending | last) & running
                used, upcoming = used + length, upcoming << length
                if anywhere(used > WORD_BITS - LONGEST_CODE):
                    byte, used, upcoming = _upcoming(data, byte, used)

            coded = live & ~running
            state = recall(states, context, coded)
            low_bits, leaning, bias = advice(state)
            high = _leading_zeros(upcoming)
            length = where(high < ESCAPE, high + 1 + low_bits, LONGEST_CODE)
            rank = top_bits(upcoming, length) + where(high < ESCAPE, high - 1 << low_bits, ESCAPE - 1) & coded
            used, ranks = used + (length & coded), ranks | rank
            error = signed_byte(rank >> 1 ^ -(rank & 1) ^ leaning)
            learn(states, state, error)
            residual = signed_byte(error + bias)
            residual = residual - (begun & (residual >= 0)) & coded
            left = where(live, predicted + where(context < 0, -residual, residual) & 255, left)
            store_row(lower, x + 1, left)
        store_row(lower, widest + 1, left)
        put_row(samples, boxes, y, lower)
    store_row(cursor, BYTE, byte)
    store_row(cursor, USED, used)
    return not anywhere(ranks > 255)
