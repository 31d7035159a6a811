"""Imports the heavy libraries quickly. It is for a process of our own."""

import gc
import importlib
import sys


def load(module: str) -> None:
    """Libraries make a million objects that stay, which the collector need never see.

    Looking through them costs half a second as they load, and a second at exit.
    """
    if module in sys.modules:
        return
    gc.disable()
    try:
        importlib.import_module(module)
        gc.freeze()
    finally:
        gc.enable()


def load_pipeline() -> None:
    load("reelwright.job.film")
