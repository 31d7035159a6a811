"""The engine that runs in this process: a thread for each worker, shared by the tasks of all films."""

import itertools
import math
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from datetime import datetime
from functools import partial
from pathlib import Path
from queue import PriorityQueue

import torch

from reelwright.job.film import restore_film
from reelwright.job.jobs import FilmJob, FilmResult
from reelwright.job.local import single_threaded_kernels, worker_devices
from reelwright.job.process.cores import MOST_CORES_PER_GPU_WORKER, usable_cores
from reelwright.job.process.devices import DeviceKind, local_device
from reelwright.job.progress import Progress
from reelwright.job.runner import CLOSING_STEPS, Result, Runner, Step, Stopped, Task, Worker
from reelwright.job.steps.spool import spool_folder


def run_inline(
    jobs: Sequence[FilmJob | FilmResult],
    workers: int | None = None,
    device: DeviceKind | None = None,
    until: datetime | None = None,
    progress: Progress | None = None,
    wait_for_others: bool = True,
) -> list[FilmResult]:
    """Restore the films, and return their results in order. No chunk is started after `until`.

    Without a `device`, `cluster.device` decides.
    A film that another run holds is waited for at the end, or else reported as `busy`.
    Ctrl-C stops the workers at their next frame, keeps the finished chunks, and is raised again.
    """
    listener = progress or Progress()
    first = next((job for job in jobs if isinstance(job, FilmJob)), None)
    pool = _Pool(device or local_device(first.options.settings.cluster.device if first else "cpu"), workers, until)
    results = {order: job for order, job in enumerate(jobs) if isinstance(job, FilmResult)}
    for result in results.values():
        listener.ended(result)

    def drive(order: int, job: FilmJob, patient: bool) -> None:
        results[order] = result = restore_film(job, _FilmRunner(pool, order, job.film, listener, spool), wait=patient)
        if patient or not wait_for_others or result.status != "busy":
            listener.ended(result)

    waiting = {order: job for order, job in enumerate(jobs) if isinstance(job, FilmJob)}
    # One film more than workers, so that one is being scanned while another's last chunks run.
    with single_threaded_kernels(), spool_folder() as spool, pool, ThreadPoolExecutor(pool.size + 1, "film") as drivers:
        try:
            for patient in (False, True) if wait_for_others else (False,):
                for driven in [drivers.submit(drive, order, job, patient) for order, job in waiting.items()]:
                    driven.result()
                waiting = {order: job for order, job in waiting.items() if results[order].status == "busy"}
        except BaseException:
            pool.interrupted.set()
            drivers.shutdown(cancel_futures=True)
            raise
    return [results[order] for order in range(len(jobs))]


class _Pool:
    """Workers take the earliest film's tasks first, so that films finish, and free their checkpoints, in turn."""

    def __init__(self, device: DeviceKind, workers: int | None, until: datetime | None) -> None:
        devices = worker_devices(device, workers)
        self.device, self.size = device, len(devices)
        self.cores_per_gpu = min(max(usable_cores() // self.size, 1), MOST_CORES_PER_GPU_WORKER)
        self.interrupted = threading.Event()
        self._deadline = until.timestamp() if until else math.inf
        self._queue: PriorityQueue = PriorityQueue()
        self._arrivals = itertools.count()
        self._threads = [
            threading.Thread(target=self._work, args=(device,), name="worker", daemon=True) for device in devices
        ]

    def __enter__(self) -> None:
        for thread in self._threads:
            thread.start()

    def __exit__(self, *error: object) -> None:
        for _ in self._threads:
            self._queue.put((math.inf, next(self._arrivals), None, None))
        for thread in self._threads:
            thread.join()

    def closed_to(self, step: Step) -> bool:
        return self.interrupted.is_set() or (step not in CLOSING_STEPS and time.time() >= self._deadline)

    def submit(self, order: int, call: Callable[[str], object]) -> Future:
        future: Future = Future()
        self._queue.put((order, next(self._arrivals), call, future))
        return future

    def _work(self, device: str) -> None:
        torch.set_num_threads(1)  # OpenMP keeps this setting for each thread
        while True:
            _, _, call, future = self._queue.get()
            if call is None:
                return
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(call(device))
                except BaseException as error:
                    future.set_exception(error)


class _FilmRunner(Runner):
    def __init__(self, pool: _Pool, order: int, film: str, progress: Progress, spool: Path | None) -> None:
        self.workers, self.device, self.spool = pool.size, pool.device, spool
        self._pool, self._order, self._film, self._progress = pool, order, film, progress
        self._frames = 0
        self._counting = threading.Lock()

    def run(self, step: Step, tasks: Sequence[Task[Result]]) -> list[Result]:
        doomed = threading.Event()

        def on_frames(count: int) -> None:
            if count:
                with self._counting:
                    self._frames += count
                self._progress.advanced(self._film, count)
            if self._pool.interrupted.is_set():
                raise Stopped

        def call(task: Task[Result], device: str) -> Result:
            if doomed.is_set() or self._pool.closed_to(step):
                raise Stopped
            try:
                return task(Worker(device, on_frames, 1 if device == "cpu" else self._pool.cores_per_gpu))
            except BaseException:
                doomed.set()
                raise

        futures = [self._pool.submit(self._order, partial(call, task)) for task in tasks]
        errors = [error for future in futures if (error := future.exception())]
        if errors:
            raise next((error for error in errors if not isinstance(error, Stopped)), errors[0])
        return [future.result() for future in futures]

    def planned(self, frames: int, finished: int) -> None:
        self._progress.planned(self._film, frames, finished)

    def frames_done(self) -> int:
        return self._frames

    def stopping(self) -> bool:
        return self._pool.closed_to("probe")
