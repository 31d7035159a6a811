"""Everything for people goes to stderr, as plain text."""

import functools
import logging

from rich.console import Console


@functools.cache
def stderr() -> Console:
    return Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


class _AboveTheBar(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        stderr().print(self.format(record))


def set_up_logging(verbose: bool) -> None:
    """Ray's and Prefect's own logs follow this level too."""
    logging.raiseExceptions = verbose  # or Prefect prints half a line for each log that its server does not take
    for package in ("reelwright", "reelwright_flows"):
        logger = logging.getLogger(package)
        logger.setLevel(logging.DEBUG if verbose else logging.WARNING)
        logger.handlers, logger.propagate = [_AboveTheBar()], False


def is_verbose() -> bool:
    return logging.getLogger("reelwright_flows").isEnabledFor(logging.INFO)
