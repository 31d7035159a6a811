"""Keeps Ctrl-C and SIGTERM out of code that cannot be stopped half way."""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager


@contextmanager
def held_back() -> Iterator[None]:
    """The first such signal takes effect when the block ends. A second does so at once, in case the block hangs."""
    held: list[int] = []

    def hold(number: int, _: object) -> None:
        held.append(number)
        if len(held) > 1:
            release()

    def release() -> None:
        usual.close()
        if held:
            last = held[-1]
            held.clear()
            signal.raise_signal(last)

    usual = ExitStack()
    try:
        for number in (signal.SIGINT, signal.SIGTERM):
            if threading.current_thread() is threading.main_thread() and callable(signal.getsignal(number)):
                usual.callback(signal.signal, number, signal.signal(number, hold))
        yield
    finally:
        release()
