"""`--engine auto`: inline only for a job so short that starting Prefect and Ray would dominate."""

import os
from collections.abc import Sequence
from contextlib import suppress
from itertools import accumulate, chain, islice
from pathlib import Path
from typing import Literal

from reelwright.errors import ReelwrightError
from reelwright.job.jobs import FilmJob
from reelwright_flows.request import RunRequest

SHORT_PIXELS = 750 * 720 * 576
"""Half a minute of SD film. On two cores, starting Prefect and Ray would add about half to its time."""
MOST_PROBED_FILMS = 16
MOST_PROBED_BYTES = 2**30
"""Beyond these the job is not short, and looking closer would take time itself."""
LONG_BYTES, MOST_GLANCED_FILES = 64 * 2**20, 1000


def looks_long(request: RunRequest) -> bool:
    """A guess from a glance at the sources, before any heavy import. Nothing but time depends on it."""
    if request.ray_address or any("://" in source for source in request.sources):
        return True
    roots = [Path(os.path.expanduser(source)) for source in request.sources]
    with suppress(OSError, ValueError):
        paths = islice(chain(roots, *(root.rglob("*") for root in roots)), MOST_GLANCED_FILES)
        return any(total > LONG_BYTES for total in accumulate(path.stat().st_size for path in paths))
    return False


def choose_engine(request: RunRequest, jobs: Sequence[FilmJob]) -> Literal["inline", "ray"]:
    from reelwright.media import probe

    if request.engine != "auto":
        return request.engine
    if request.ray_address or len(jobs) > MOST_PROBED_FILMS or sum(job.source.size for job in jobs) > MOST_PROBED_BYTES:
        return "ray"
    pixels = 0
    for job in jobs:
        with suppress(ReelwrightError):  # it will fail quickly on either engine
            info = probe(job.source, job.options.frame_rate)
            pixels += info.count * info.width * info.height
        if pixels > SHORT_PIXELS:
            return "ray"
    return "inline"
