"""A quick look, before a run, at whether DEST has room for it."""

from collections.abc import Sequence
from contextlib import suppress

import av

from reelwright.errors import ReelwrightError
from reelwright.job.jobs import FilmJob
from reelwright.job.records.names import MOVIE_SUFFIXES
from reelwright.media.read.demuxing import open_media, picture_streams

# The stored size of grainy film, as a share of its samples' own.
SHARE_OF_RAW = {"ffv1": 0.5, "prores-422-hq": 0.25, "prores-4444": 0.4, "dpx": 2.5, "tiff": 2.5, "exr": 2.5}
# So many headers are read. The other films are judged by their size.
OPENED_FILMS = 16
# A film's scan, with its stills. It too lies there twice until the film is published.
SCAN_BYTES = 430_000


def disk_warning(jobs: Sequence[FilmJob]) -> str | None:
    free = jobs[0].dest.free_bytes() if jobs else None
    if free is None:
        return None
    opened = jobs[:: -(-len(jobs) // OPENED_FILMS)]
    growth = sum(map(_master_bytes, opened)) / max(sum(job.source.size for job in opened), 1)
    masters = [job.source.size * growth for job in jobs]
    new = [size for job, size in zip(jobs, masters, strict=True) if not job.dest.stat(job.layout.manifest)]
    # A film's checkpoints lie beside its master until it is published. Image files are only linked.
    needed = sum(new) + (max(masters) if jobs[0].options.settings.output.format in MOVIE_SUFFIXES else 0)
    needed += SCAN_BYTES * (len(new) + 1)
    if needed <= free:
        return None
    return (
        f"{jobs[0].dest.url} has {readable_size(free)} free, and this run needs about {readable_size(needed)}. "
        "Films that do not fit will fail, and go on from their checkpoints once there is room."
    )


def readable_size(size: float) -> str:
    for unit in ("kB", "MB", "GB", "TB"):
        size /= 1000
        if size < 1000 or unit == "TB":
            break
    return f"{size:,.1f} {unit}"


def _master_bytes(job: FilmJob) -> float:
    source, entry = job.source, job.source.files[0]
    if not source.is_sequence:
        with suppress(ReelwrightError, av.FFmpegError), open_media(source.store, entry.key, entry.version) as container:
            for stream in picture_streams(container):
                if stream.codec_context and stream.format and container.duration:
                    frames = container.duration / av.time_base * float(stream.guessed_rate or stream.average_rate or 24)
                    raw = frames * stream.width * stream.height * stream.format.bits_per_pixel / 8
                    return raw * SHARE_OF_RAW[job.options.settings.output.format]
    return source.size
