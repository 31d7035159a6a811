"""Sets of frames, as runs."""

from collections.abc import Iterable


def merged(spans: Iterable[range]) -> tuple[range, ...]:
    """The same frames in order, with a gap between any two runs."""
    runs: list[range] = []
    for span in sorted(filter(None, spans), key=lambda span: span.start):
        if runs and span.start <= runs[-1].stop:
            runs[-1] = range(runs[-1].start, max(runs[-1].stop, span.stop))
        else:
            runs.append(span)
    return tuple(runs)


def without(spans: Iterable[range], holes: Iterable[range]) -> tuple[range, ...]:
    left, ahead = [], list(reversed(merged(holes)))
    for span in merged(spans):
        start = span.start
        while ahead and ahead[-1].start < span.stop:
            left.append(range(start, ahead[-1].start))
            start = max(start, ahead[-1].stop)
            if start > span.stop:
                break
            ahead.pop()
        left.append(range(start, span.stop))
    return tuple(filter(None, left))


def shared(spans: Iterable[range], others: Iterable[range]) -> tuple[range, ...]:
    spans = merged(spans)
    return without(spans, without(spans, others))


def overlap(first: range, second: range) -> range:
    return range(max(first.start, second.start), min(first.stop, second.stop))
