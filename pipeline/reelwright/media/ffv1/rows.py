"""Moves one row of each of `COUNT` slices between their frames and `row` (width + 2, COUNT), where they lie in step.

`boxes` (5, COUNT) holds the frame, top, left, height and width of each in `samples` (frames, H, W), whose last frame is
spare. Samples move a word at a time, and only the last few one by one.
"""

import numpy as np

from reelwright.compiled import inlined, kernel
from reelwright.media.ffv1.words import (
    COUNT,
    WORD_BYTES,
    Words,
    gather_bytes,
    load_row,
    scatter_bytes,
    store_row,
    where,
    zeros,
)

FRAME, TOP, LEFT, HEIGHT, WIDTH = range(5)


@inlined
def widths_at(boxes: np.ndarray, y: int) -> Words:
    """0 below a slice's last row."""
    return load_row(boxes, WIDTH) & (load_row(boxes, HEIGHT) > y)


@inlined
def _starts(samples: np.ndarray, boxes: np.ndarray, y: int) -> Words:
    _, height, width = samples.shape
    return (load_row(boxes, FRAME) * height + load_row(boxes, TOP) + y) * width + load_row(boxes, LEFT)


@inlined
def _last_few(boxes: np.ndarray, y: int, lane: int) -> range:
    width = boxes[WIDTH, lane] if y < boxes[HEIGHT, lane] else 0
    return range(width - width % WORD_BYTES, width)


@kernel
def take_row(samples: np.ndarray, boxes: np.ndarray, y: int, row: np.ndarray) -> None:
    flat, starts, widths = samples.ravel(), _starts(samples, boxes, y), widths_at(boxes, y)
    for x in range(0, len(row) - 1 - WORD_BYTES, WORD_BYTES):
        word = gather_bytes(flat, where(widths >= x + WORD_BYTES, starts + x, len(flat) - WORD_BYTES))
        for byte in range(WORD_BYTES):
            store_row(row, x + WORD_BYTES - byte, word >> 8 * byte)
    for lane in range(COUNT):
        for x in _last_few(boxes, y, lane):
            row[x + 1, lane] = samples[boxes[FRAME, lane], boxes[TOP, lane] + y, boxes[LEFT, lane] + x]


@kernel
def put_row(samples: np.ndarray, boxes: np.ndarray, y: int, row: np.ndarray) -> None:
    flat, starts, widths = samples.ravel(), _starts(samples, boxes, y), widths_at(boxes, y)
    for x in range(0, len(row) - 1 - WORD_BYTES, WORD_BYTES):
        word = zeros()
        for byte in range(WORD_BYTES):
            word = word << 8 | load_row(row, x + 1 + byte)
        scatter_bytes(flat, where(widths >= x + WORD_BYTES, starts + x, len(flat) - WORD_BYTES), word)
    for lane in range(COUNT):
        for x in _last_few(boxes, y, lane):
            samples[boxes[FRAME, lane], boxes[TOP, lane] + y, boxes[LEFT, lane] + x] = row[x + 1, lane]
