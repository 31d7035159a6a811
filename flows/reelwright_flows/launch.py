"""From a request to results: find the films, choose the engine, start what it needs."""

import logging
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from typing import TYPE_CHECKING

from reelwright.job.jobs import FilmJob, FilmResult, Options
from reelwright.job.process.allocator import keep_freed_memory
from reelwright.job.process.devices import has_gpu
from reelwright.job.process.loading import PIPELINE, load
from reelwright.job.progress import Progress
from reelwright_flows.console.progress_bar import ProgressBar, report
from reelwright_flows.engine_choice import choose_engine
from reelwright_flows.orchestration.server import PrefectServer
from reelwright_flows.request import RunRequest

if TYPE_CHECKING:
    from reelwright.settings import Settings

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Work:
    request: RunRequest
    options: Options
    until: datetime | None
    found: Sequence[FilmJob | FilmResult]
    """A result stands for a film that the listings settle: finished, refused or still arriving."""

    @property
    def jobs(self) -> list[FilmJob]:
        return [job for job in self.found if isinstance(job, FilmJob)]

    @property
    def device(self) -> str | None:
        """For a sample in this process. The head of a cluster need not have the GPUs that the settings ask for."""
        return "cpu" if self.request.ray_address and not has_gpu() else None


def restore_with_progress(request: RunRequest) -> list[FilmResult]:
    """Run the request with a progress bar on stderr. Call it in the main thread."""
    with PrefectServer() as server:
        if request.engine == "ray" or request.ray_address:
            server.start()  # the slowest to start, so it goes before the heavy imports
        work = find_work(request)
        with ProgressBar(work.jobs) as progress:
            return perform(work, progress, server)


def settings_of(request: RunRequest) -> "Settings":
    load(PIPELINE)
    from reelwright.settings import load_settings

    return load_settings(request.preset, request.config, request.overrides)


def find_work(request: RunRequest, dry_run: bool = False) -> Work:
    until, settings = request.deadline(), settings_of(request)
    from reelwright.job.discovery.finding import find_jobs
    from reelwright.settings.preset_files import DEFAULT_PRESET

    options = Options(
        settings,
        chunk_frames=request.chunk_frames,
        frame_rate=request.rate(),
        settle_seconds=request.settle_s,
        max_attempts=request.max_attempts,
        preset=request.preset or (None if request.config else DEFAULT_PRESET),
        dry_run=dry_run,
        replace=request.replace,
    )
    return Work(
        request, options, until, find_jobs(request.sources, request.dest, options, may_be_empty=request.watching)
    )


def perform(work: Work, progress: Progress, server: PrefectServer | None) -> list[FilmResult]:
    """Without a server, the caller is a flow already."""
    from reelwright.job.disk import disk_warning
    from reelwright.job.inline import run_inline

    request, jobs = work.request, work.jobs
    for result in work.found:
        if isinstance(result, FilmResult):
            report(result)
    if not jobs:
        return _in_order(work, [])
    if warning := disk_warning(jobs):
        log.warning("Warning: %s", warning)
    if choose_engine(request, jobs) == "inline":
        keep_freed_memory()
        ended = run_inline(jobs, request.workers, None, work.until, progress, not request.watching)
        return _in_order(work, ended)
    return _run_on_ray(work, progress, server)


def _in_order(work: Work, ended: Sequence[FilmResult]) -> list[FilmResult]:
    remaining = iter(ended)
    return [found if isinstance(found, FilmResult) else next(remaining) for found in work.found]


def _run_on_ray(work: Work, progress: Progress, server: PrefectServer | None) -> list[FilmResult]:
    if server:
        server.start()
    from reelwright.job.steps.spool import spool_folder
    from reelwright_flows.cluster.pools import open_pools

    request, jobs = work.request, work.jobs
    load_flows = partial(load, "reelwright_flows.orchestration.films")
    with ExitStack() as stack:
        spool = None if request.ray_address else stack.enter_context(spool_folder())
        samples = {job.source.store.url: (job.source.store, job.source.entries[0].key) for job in jobs}
        settings, reads = work.options.settings.cluster, list(samples.values())
        pools = stack.enter_context(
            open_pools(request.ray_address, request.workers, settings, jobs[0].dest, reads, work.until, load_flows)
        )
        from reelwright_flows.orchestration.archive import as_flow
        from reelwright_flows.orchestration.films import FilmDriver

        def drive() -> list[FilmResult]:
            ended = FilmDriver(pools, progress, spool).run(jobs, wait_for_others=not request.watching)
            if fault := pools.failure:
                log.error("Error: %s", fault)
                ended = [_failed(result, str(fault)) if result.status == "stopped" else result for result in ended]
            return _in_order(work, ended)

        if not server:
            return drive()
        stack.enter_context(server.connected())
        return as_flow(drive, request.sources, request.dest, work.options.run_id)


def _failed(result: FilmResult, reason: str) -> FilmResult:
    return replace(result, status="failed", reason=reason)
