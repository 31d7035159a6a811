"""Works on several frames at once. NumPy, zlib, hashlib and the codecs all let go of the interpreter's lock."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from reelwright.store.base import Store

# Each object of a bucket comes over one connection, which is slower than a core.
CONNECTIONS = 8

Item = TypeVar("Item")
Result = TypeVar("Result")


def transfers(store: Store, threads: int = 1) -> int:
    """How many files to have in hand."""
    return max(threads, CONNECTIONS if store.url.startswith("s3:") else 1)


def in_order(work: Callable[[Item], Result], items: Iterable[Item], threads: int) -> Generator[Result, None, None]:
    """Like `map`. It holds at most `threads` results besides the one that is taken."""
    if threads == 1:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        running = deque[Future[Result]]()
        for item in items:
            running.append(pool.submit(work, item))
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
