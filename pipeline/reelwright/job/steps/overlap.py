"""Threads that decode and encode beside a worker that has cores to spare, so that its GPU need not wait for either."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager

from reelwright.pixels import Planes

# Frames on each side. The 8-bit FFV1 loops give and take eight at once.
DEPTH = 8


@contextmanager
def _helper(name: str) -> Iterator[ThreadPoolExecutor]:
    thread = ThreadPoolExecutor(1, name)
    try:
        yield thread
    finally:
        thread.shutdown(cancel_futures=True)


@contextmanager
def read_ahead(frames: Iterator[Planes]) -> Iterator[Iterator[Planes]]:
    """The same frames. An error is raised at the frame where it arose."""

    def ahead() -> Iterator[Planes]:
        coming = deque(thread.submit(next, frames, None) for _ in range(DEPTH))
        while (planes := coming.popleft().result()) is not None:
            coming.append(thread.submit(next, frames, None))
            yield planes

    with _helper("decoder") as thread:
        yield ahead()


@contextmanager
def write_behind(write: Callable[[Planes], None]) -> Iterator[Callable[[Planes], None]]:
    """`write` returns early. Its error is raised by a later call, or at the end, when all is written."""
    pending: deque[Future[None]] = deque()

    def behind(planes: Planes) -> None:
        pending.append(thread.submit(write, planes))
        if len(pending) > DEPTH:
            pending.popleft().result()

    with _helper("encoder") as thread:
        yield behind
        for written in pending:
            written.result()
