"""`--engine auto`: inline only for a job so short that starting Prefect and Ray would dominate."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Literal

from reelwright.errors import ReelwrightError
from reelwright.job.jobs import FilmJob
from reelwright_flows.request import RunRequest

SHORT_PIXELS = 750 * 720 * 576
"""Half a minute of SD film. On two cores, starting Prefect and Ray would add about half to its time."""
MOST_PROBED_FILMS = 16
MOST_PROBED_BYTES = 2**30
"""Beyond these the job is not short, and looking closer would take time itself."""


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
