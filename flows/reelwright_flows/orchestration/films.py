"""One sub-flow for each film, and one task for each of its steps.

A step's chunks share one Prefect task. Recording each of them would cost the driver more than handing it out.
"""

import logging
import math
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from contextvars import ContextVar, copy_context
from functools import partial
from pathlib import Path
from typing import get_args

from prefect import flow, task
from prefect.cache_policies import NO_CACHE
from prefect.states import Cancelled, Completed, Failed, State

from reelwright.job.film import restore_film
from reelwright.job.jobs import FilmJob, FilmResult
from reelwright.job.plan.method import COPY_KINDS
from reelwright.job.progress import Progress
from reelwright.job.records.names import output_name
from reelwright.job.runner import CLOSING_STEPS, Result, Runner, Step, Stopped, Task
from reelwright.store.layout import TABLES, Layout
from reelwright_flows.cluster.locality import ScannedFrames
from reelwright_flows.cluster.pools import Pools
from reelwright_flows.console.summary import printable

MOST_FILMS_AT_ONCE = 128
"""Each has threads and a lease on the driver. Long films split into enough chunks for any cluster."""
CHECK_S = 1.0

log = logging.getLogger(__name__)

# Jobs and pools reach a flow this way, because parameters are sent to the server.
_film_body: ContextVar[Callable[[], FilmResult]] = ContextVar("film_body")


@flow(name="restore-film", flow_run_name="{film}", persist_result=False, validate_parameters=False)
def film_flow(film: str, source: str) -> State:
    """One film, from its source to its published master."""
    result = _film_body.get()()
    if result.done:
        return Completed(message=f"{result.frames} frames in {result.shots} shots")
    return (Failed if result.status == "failed" else Cancelled)(message=printable(result.reason or result.status))


def _step(body: Callable[[], State]) -> State:
    return body()


STEP_TASKS = {step: task(name=step, cache_policy=NO_CACHE, persist_result=False)(_step) for step in get_args(Step)}


class PoolRunner(Runner):
    def __init__(self, pools: Pools, rank: int, job: FilmJob, progress: Progress, share: Callable[[int], int]) -> None:
        self._pools, self._rank, self._job, self._progress, self._share = pools, rank, job, progress, share
        self.device = pools.chunks.device
        self._frames, self._scanned = 0, ScannedFrames()
        self.recorded = False
        """Whether a sub-flow is open, to hold the steps as tasks."""

    @property
    def workers(self) -> int:  # type: ignore[override]
        return self.workers_for("chunks")

    def workers_for(self, step: Step) -> int:
        return self._share(self._pools.for_step(step).size)

    def run(self, step: Step, tasks: Sequence[Task[Result]]) -> list[Result]:
        work = partial(self._work, step, tasks)
        if not self.recorded or not tasks:
            return work()
        outcome: Future[list[Result]] = Future()

        def body() -> State:
            try:
                outcome.set_result(work())
            except Exception as error:
                outcome.set_exception(error)
                return Cancelled() if isinstance(error, Stopped) else Failed(message=printable(str(error)))
            return Completed(message=f"{len(tasks)} done on the workers")

        with suppress(Exception):  # the film matters more than its record
            STEP_TASKS[step](body, return_state=True)
        return outcome.result() if outcome.done() else work()

    def _work(self, step: Step, tasks: Sequence[Task[Result]]) -> list[Result]:
        pool = self._pools.for_step(step)
        losses = pool.losses
        places = self._scanned.placement(tasks if step == "chunks" and self.spools_on_nodes else ())
        results = pool.run(tasks, self._rank, step in CLOSING_STEPS, self._advanced, places)
        if step == "scan":
            self._scanned.note(tasks, places)
        if pool.losses != losses:  # a lost worker may have left half a file or upload
            for kind in ("master", *COPY_KINDS):
                layout = Layout(output_name(self._job.film, kind))
                for key in (layout.film, layout.folder, layout.checkpoints, *map(layout.metrics, TABLES)):
                    self._job.dest.discard_unfinished(key)
        return results

    def _advanced(self, frames: int) -> None:
        self._frames += frames
        self._progress.advanced(self._job.film, frames)

    def planned(self, frames: int, finished: int) -> None:
        self._progress.planned(self._job.film, frames, finished)

    def frames_done(self) -> int:
        return self._frames

    def stopping(self) -> bool:
        return self._pools.stopping


class FilmDriver:
    """Keeps a few more films going than there are workers, each in a thread, within the calling flow."""

    def __init__(self, pools: Pools, progress: Progress, spool: Path | None = None) -> None:
        self._pools, self._progress, self._spool = pools, progress, spool
        self._opening = threading.Lock()
        self._recording = True
        self._unfinished = 0

    def _share(self, workers: int) -> int:
        """Splitting a film adds halos, so while there are many each is split for only twice its share of workers."""
        films = min(max(self._unfinished, 1), MOST_FILMS_AT_ONCE)
        return min(2 * math.ceil(workers / films), workers)

    def run(self, jobs: Sequence[FilmJob], wait_for_others: bool) -> list[FilmResult]:
        results: dict[int, FilmResult] = {}
        waiting = deque((rank, False) for rank in range(len(jobs)))
        active: dict[Future[FilmResult], tuple[int, bool]] = {}
        with ThreadPoolExecutor(MOST_FILMS_AT_ONCE, "film") as threads:
            try:
                while waiting or active:
                    self._unfinished = len(waiting) + len(active)
                    while waiting and len(active) < min(self._pools.chunks.size + 2, MOST_FILMS_AT_ONCE):
                        rank, patient = waiting.popleft()
                        film = partial(self._restore, jobs[rank], rank, patient)
                        active[threads.submit(copy_context().run, film)] = rank, patient
                    if self._pools.failure:  # of one pool, which the other's films would not notice
                        self._pools.stop()
                    for ended in wait(active, CHECK_S, FIRST_COMPLETED).done:
                        rank, patient = active.pop(ended)
                        results[rank] = ended.result()
                        if results[rank].status == "busy" and wait_for_others and not patient:
                            waiting.append((rank, True))
                        else:
                            self._progress.ended(results[rank])
            except BaseException:
                self._pools.stop()
                raise
        return [results[rank] for rank in range(len(jobs))]

    def _restore(self, job: FilmJob, rank: int, patient: bool) -> FilmResult:
        runner = PoolRunner(self._pools, rank, job, self._progress, self._share)
        runner.spool, runner.spools_on_nodes = self._spool, self._pools.spools_on_nodes
        results: list[FilmResult] = []

        def body() -> FilmResult:
            runner.recorded = True
            self._opening.release()
            results.append(restore_film(job, runner, wait=patient))
            return results[0]

        # Prefect numbers sub-flows without a lock, and takes two with one number for the same run.
        self._opening.acquire()
        try:
            if self._recording and not self._pools.stopping:
                _film_body.set(body)
                film_flow(printable(job.film), printable(job.source.url), return_state=True)
        except Exception:
            log.debug("A sub-flow failed", exc_info=True)
            if self._recording:
                log.warning("The Prefect server does not answer. The films go on, without a record there.")
            self._recording = False
        finally:
            if not runner.recorded:
                self._opening.release()
            runner.recorded = False
        return results[0] if results else restore_film(job, runner, wait=patient)
