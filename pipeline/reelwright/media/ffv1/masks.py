"""The codes of `rice` for one slice of a mask, which is black with a few white marks. Black is passed over in words."""

import numpy as np

from reelwright.compiled import kernel
from reelwright.media.ffv1.contexts import MEMORY

STRIDE = 8
# Black and white differ by -1, 0 or 1 as signed bytes, so three differences make so many contexts of either sign.
CONTEXTS = 14
COUNT, SIZES, DRIFT, BIAS = range(4)


@kernel
def encode_slice(mask: np.ndarray, top: int, left: int, height: int, width: int, data: np.ndarray) -> int:
    """`mask` is int8. Returns how many bytes of `data` are used."""
    # Rows begin at `STRIDE`, with room for one more sample at each end.
    lines = np.zeros((2, (width // STRIDE + 2) * STRIDE), np.int8)
    words, end = lines.view(np.int64), STRIDE + width
    states = np.zeros((CONTEXTS, 4), np.int64)
    states[:, COUNT], states[:, SIZES] = 1, 4
    cursor, rung = np.zeros(3, np.int64), 0
    for y in range(height):
        upper, lower, line = lines[y & 1], lines[~y & 1], mask[top + y, left:]
        inner, upper_words, lower_words = lower[STRIDE:], words[y & 1], words[~y & 1]
        for x in range(width):
            inner[x] = line[x]
        lower[STRIDE - 1], lower[end] = upper[STRIDE], lower[end - 1]
        x, run, running = STRIDE, 0, False
        while x < end:
            if running and x % STRIDE == 0 and lower[x - 1] | upper[x - 1] == 0:
                word = x // STRIDE
                while word < end // STRIDE and lower_words[word] | upper_words[word] == 0:
                    word += 1
                run, x = run + word * STRIDE - x, word * STRIDE
                if x == end:
                    break
            before, corner, above = lower[x - 1], upper[x - 1], upper[x]
            context = before - corner + 3 * (corner - above) + 9 * (above - upper[x + 1])
            residual = (lower[x] - (before if above == corner else above)) * (-1 if context < 0 else 1)
            x, running = x + 1, running or context == 0
            if running and not residual:
                run += 1
                continue
            if running:
                rung, run = _put_blocks(data, cursor, rung, run)
                _put(data, cursor, run, 1 + _run_bits(rung))
                rung, run, running, residual = max(rung - 1, 0), 0, False, min(residual, 0)
            _put_residual(data, cursor, states[abs(context)], residual)
        rung, run = _put_blocks(data, cursor, rung, run)
        if run:
            _put(data, cursor, 1, 1)
    _put(data, cursor, 0, 7)
    return int(cursor[0])


@kernel
def _run_bits(rung: int) -> int:
    return max(rung >> 2, (rung >> 1) - 4, rung - 16)


@kernel
def _put_blocks(data: np.ndarray, cursor: np.ndarray, rung: int, run: int) -> tuple[int, int]:
    """Also returns what is left of the run."""
    while run >= 1 << _run_bits(rung):
        rung, run = rung + 1, run - (1 << _run_bits(rung))
        _put(data, cursor, 1, 1)
    return rung, run


@kernel
def _put_residual(data: np.ndarray, cursor: np.ndarray, state: np.ndarray, residual: int) -> None:
    count, sizes, drift, bias = state[COUNT], state[SIZES], state[DRIFT], state[BIAS]
    low_bits, error = 0, residual - bias
    while count << low_bits < sizes:
        low_bits += 1
    leant = ~error if 2 * drift + count < 0 else error
    rank = leant << 1 ^ leant >> 63
    # The bias stays near the residuals, so no error is large enough to need an escape.
    _put(data, cursor, rank & (1 << low_bits) - 1 | 1 << low_bits, (rank >> low_bits) + 1 + low_bits)
    halved = int(count == MEMORY)
    count, sizes, drift = (count >> halved) + 1, sizes + abs(error) >> halved, drift + error >> halved
    step = int(drift > 0) - int(drift <= -count)
    state[COUNT], state[SIZES], state[BIAS] = count, sizes, bias + step
    state[DRIFT] = min(max(drift - step * count, 1 - count), 0)


@kernel
def _put(data: np.ndarray, cursor: np.ndarray, code: int, length: int) -> None:
    """`cursor` holds the next byte, the number of bits that wait to fill it, and those bits."""
    byte, used, held = cursor[0], cursor[1] + length, cursor[2] << length | code
    while used >= 8:
        data[byte], byte, used = held >> used - 8 & 255, byte + 1, used - 8
    cursor[0], cursor[1], cursor[2] = byte, used, held & 255
