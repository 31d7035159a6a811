"""Imports the heavy libraries quickly."""

import gc
import importlib
import sys


def load_pipeline() -> None:
    """For a process of our own. Its libraries make a million objects that stay, which the collector need never see.

    Looking through them costs half a second as they load, and a second at exit.
    """
    if "reelwright.job.film" in sys.modules:
        return
    gc.disable()
    try:
        importlib.import_module("reelwright.job.film")
        gc.freeze()
    finally:
        gc.enable()
