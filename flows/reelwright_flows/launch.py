"""From a request to results: find the films, choose the engine, start what it needs."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from importlib.metadata import version
from typing import TYPE_CHECKING

from reelwright.errors import UsageError
from reelwright.job.jobs import FilmJob, FilmResult, Options
from reelwright.job.process.loading import load, load_compiler, load_pipeline
from reelwright.job.progress import Progress
from reelwright_flows import overriding
from reelwright_flows.cluster.connection import EMBEDDED, ray_session
from reelwright_flows.cluster.forking import fork_server, may_fork
from reelwright_flows.console.progress_bar import ProgressBar, report
from reelwright_flows.engine_choice import choose_engine, looks_long
from reelwright_flows.orchestration.server import PrefectServer
from reelwright_flows.request import RunRequest

if TYPE_CHECKING:
    from reelwright_flows.cluster.pool import Pool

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
        """For work in this process."""
        return "cpu" if self.options.settings.cluster.device == "cpu" else None


def restore_with_progress(request: RunRequest) -> list[FilmResult]:
    """Run the request with a progress bar on stderr. Call it in the main thread."""
    with PrefectServer() as server, ExitStack() as stack:
        forks = ""
        if request.engine == "ray" or (request.engine == "auto" and looks_long(request)):
            server.prepare()  # the slowest to start, so it goes before the heavy imports
            if request.engine == "ray":
                server.start()
            if not request.ray_address and may_fork():
                _load_for_workers()
                forks = stack.enter_context(fork_server(load_compiler))
        work = find_work(request)
        with ProgressBar(work.jobs) as progress:
            return perform(work, progress, server, forks)


def _load_for_workers() -> None:
    """With the variables that a worker of Ray's own would have: these libraries read some only as they load."""
    with overriding.variables(EMBEDDED | {"OPENBLAS_NUM_THREADS": "1"}):
        load_pipeline()
        load("ray")


def find_work(request: RunRequest, dry_run: bool = False) -> Work:
    until = request.deadline()
    load_pipeline()
    from reelwright.job.discovery.finding import find_jobs
    from reelwright.settings import load_settings
    from reelwright.settings.preset_files import DEFAULT_PRESET

    settings = load_settings(request.preset, request.config, request.overrides)
    options = Options(
        settings,
        chunk_frames=request.chunk_frames,
        frame_rate=request.rate(),
        settle_seconds=request.settle_s,
        max_attempts=request.max_attempts,
        preset=request.preset or (None if request.config else DEFAULT_PRESET),
        dry_run=dry_run,
    )
    return Work(
        request, options, until, find_jobs(request.sources, request.dest, options, may_be_empty=request.watching)
    )


def perform(work: Work, progress: Progress, server: PrefectServer | None, forks: str = "") -> list[FilmResult]:
    """Without a server, the caller is a flow already. `forks` is the address of a fork server for Ray's workers."""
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
        if server:
            server.close()
        load_compiler()
        ended = run_inline(jobs, request.workers, work.device, work.until, progress, not request.watching)
        return _in_order(work, ended)
    return _run_on_ray(work, progress, server, forks)


def _in_order(work: Work, ended: Sequence[FilmResult]) -> list[FilmResult]:
    remaining = iter(ended)
    return [found if isinstance(found, FilmResult) else next(remaining) for found in work.found]


def _run_on_ray(work: Work, progress: Progress, server: PrefectServer | None, forks: str) -> list[FilmResult]:
    if server:
        server.start()
    from reelwright.job.steps.spool import spool_folder

    with ExitStack() as stack:
        spool = None if work.request.ray_address else stack.enter_context(spool_folder())
        pool = stack.enter_context(_open_pool(work, forks))
        from reelwright_flows.orchestration.archive import as_flow
        from reelwright_flows.orchestration.films import FilmDriver

        def drive() -> list[FilmResult]:
            ended = FilmDriver(pool, progress, spool).run(work.jobs, wait_for_others=not work.request.watching)
            if pool.failure:
                raise pool.failure
            return _in_order(work, ended)

        if not server:
            return drive()
        stack.enter_context(server.connected())
        return as_flow(drive, work.request.sources, work.request.dest, work.options.run_id)


@contextmanager
def _open_pool(work: Work, forks: str) -> Iterator["Pool"]:
    request, jobs, settings = work.request, work.jobs, work.options.settings.cluster
    load_flows = partial(load, "reelwright_flows.orchestration.films")
    with ray_session(request.ray_address, request.workers, forks, load_flows) as shared, ExitStack() as stack:
        load_flows()  # before the pool's thread runs: two threads cannot import the modules that Ray and Prefect share
        from reelwright_flows.cluster.pool import Pool
        from reelwright_flows.cluster.ray_fleet import RayFleet
        from reelwright_flows.cluster.sharing import Objection, marked, refuse_unfit_nodes

        objection = Objection(version("reelwright"))
        if shared:
            mark = stack.enter_context(marked(jobs[0].dest, work.options.run_id))
            samples = {job.source.store.url: (job.source.store, job.source.entries[0].key) for job in jobs}
            objection = Objection(objection.release, mark, list(samples.values()))
            refuse_unfit_nodes(objection)
        fleet = RayFleet(settings, request.workers, shared, objection)
        if not shared and not fleet.capacity():
            raise UsageError('cluster.device is "cuda", but this machine has no GPU. Run `reelwright doctor`.')
        until = work.until.timestamp() if work.until else math.inf
        yield stack.enter_context(Pool(fleet, request.workers, settings.stall_s, until))
