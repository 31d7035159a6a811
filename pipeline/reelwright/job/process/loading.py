"""Imports a heavy library. It is for a process of our own."""

import gc
import importlib
import sys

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
