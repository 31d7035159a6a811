"""Keeps a store's errors whole on their way through FFmpeg."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

Result = TypeVar("Result")


class FirstFailure:
    """FFmpeg calls a file again after it has failed. PyAV would print a traceback for each error but the last, and
    what FFmpeg makes of a file that ends there would be blamed on the film."""

    def __init__(self) -> None:
        self._error: Exception | None = None

    def guard(self, call: Callable[..., Result], afterwards: Result) -> Callable[..., Result]:
        def guarded(*arguments: Any) -> Result:
            if self._error is not None:
                return afterwards
            try:
                return call(*arguments)
            except Exception as error:
                self._error = error
                raise

        return guarded

    @contextmanager
    def raised(self) -> Iterator[None]:
        """The block ends with the file's error if it had one, however else it would have ended."""
        try:
            yield
        except Exception:
            if self._error is None:
                raise
        if self._error is not None:
            raise self._error
