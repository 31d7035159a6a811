"""Imports the heavy libraries quickly. It is for a process of our own."""

import gc
import importlib
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.abc import MetaPathFinder

from reelwright.job.process.interrupts import held_back

PIPELINE = "reelwright.job.film"


def load(module: str) -> None:
    """Libraries make a million objects that stay, which the collector need never see.

    Looking through them costs half a second as they load, and a second at exit.
    """
    if module in sys.modules:
        return
    gc.disable()
    try:
        with held_back():  # an import may swallow an interrupt, or wrap it in an error of its own
            importlib.import_module(module)
        gc.freeze()
    finally:
        gc.enable()


def load_pipeline() -> None:
    if PIPELINE in sys.modules:
        return
    load(PIPELINE)
    with _hidden("pandas"):  # Arrow looks again if it is ever asked for a data frame
        importlib.import_module("pyarrow").array([])


def load_compiler() -> None:
    """What the first kernel would load, for a process that runs the stages."""
    from numba.core.registry import cpu_target

    with _hidden("scipy.linalg"):  # no kernel calls BLAS
        load("numba.np.arraymath")
    cpu_target.target_context.refresh()
    gc.freeze()


@contextmanager
def _hidden(module: str) -> Iterator[None]:
    """Within the block it cannot be imported by this thread, unless it has been.

    A library would spend a quarter of a second on that import, only to learn whether it can be had.
    """
    owner = threading.current_thread()

    class Refusal(MetaPathFinder):
        def find_spec(self, name: str, *_: object, **__: object) -> None:
            if name == module and threading.current_thread() is owner:
                raise ModuleNotFoundError(name=name)

    sys.meta_path.insert(0, refusal := Refusal())
    try:
        yield
    finally:
        sys.meta_path.remove(refusal)
