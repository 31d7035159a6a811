"""How many GPUs one driver keeps busy: the real pools over simulated workers, at costs that are measured first."""

import heapq
import itertools
import os
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from unittest import mock

import numpy as np

from benchmarks.grainy_film import write_film
from benchmarks.grainy_scans import SD
from benchmarks.steps import film_costs
from reelwright.job.film import restore_film
from reelwright.job.plan.pieces import LONGEST_CHUNK
from reelwright.job.progress import Progress
from reelwright.job.runner import Runner, Stopped, Worker
from reelwright.settings.cluster import ClusterSettings
from reelwright_flows.cluster.connection import ray_session
from reelwright_flows.cluster.fleet import Heartbeat, Outcome, WorkerInfo
from reelwright_flows.cluster.pool import Pool
from reelwright_flows.cluster.pools import Pools
from reelwright_flows.launch import find_work
from reelwright_flows.orchestration.server import PrefectServer
from reelwright_flows.request import RunRequest

GPUS, CORES_PER_GPU, WORKERS_PER_GPU = (64, 256), 16, 4
TIMED_CHUNKS, TIMED_FILMS, TIMED_FRAMES = 500, 20, 250
CHUNKS_PER_FILM, ROUNDS = 20, 2
"""A film is a reel of ten minutes, and there are so many times as many as can be in hand."""


class ChunkCatcher(Runner):
    def run(self, step, tasks):
        if step == "chunks":
            self.chunk = tasks[0]
            raise Stopped
        return [task(Worker()) for task in tasks]


def driver_costs(scratch):
    """The driver's processor seconds for one chunk of full length, and for one film, with real Ray and Prefect."""
    long = write_film(scratch / "long.mkv", LONGEST_CHUNK, 64, 64)
    restore_film(find_work(RunRequest([str(long)], str(scratch / "out"))).jobs[0], catcher := ChunkCatcher())
    shorts = [str(write_film(scratch / f"{number}.mkv", 2, 64, 64)) for number in range(TIMED_FILMS + 1)]
    warm_up, *jobs = find_work(RunRequest(shorts, str(scratch / "out"), "copy")).jobs
    home = {"PREFECT_HOME": str(scratch / "prefect"), "PREFECT_API_URL": ""}
    with mock.patch.dict(os.environ, home), PrefectServer() as server, ray_session(None):
        server.start()
        from reelwright_flows.cluster.actor import Setup
        from reelwright_flows.cluster.ray_fleet import RayFleet
        from reelwright_flows.orchestration.archive import as_flow
        from reelwright_flows.orchestration.films import FilmDriver

        with Pool(RayFleet("cpu", Setup("cpu", ClusterSettings()))) as pool, server.connected():
            as_flow(lambda: FilmDriver(Pools(pool, pool), Progress()).run([warm_up], False), [], "", "warm-up")
            began = time.process_time()
            as_flow(lambda: FilmDriver(Pools(pool, pool), Progress()).run(jobs, False), [], "", "films")
            between = time.process_time()
            pool.run([lambda worker, description=catcher.chunk: None] * TIMED_CHUNKS)
            return (time.process_time() - between) / TIMED_CHUNKS, (between - began) / TIMED_FILMS


def burn(seconds):
    end = time.thread_time() + seconds
    while time.thread_time() < end:
        pass


class TimedFleet:
    """Workers that only wait: a task is a number of seconds. A heartbeat is charged like a chunk."""

    device, elastic = "cuda", False

    def __init__(self, size, call_s):
        self.size, self.call_s = size, call_s
        self.due, self.order, self.lock = [], itertools.count(), threading.Lock()
        self.tasks = []
        """When each began and ended."""

    def capacity(self):
        return self.size

    def request_worker(self):
        return TimedWorker(self)

    def answer(self, value, delay_s=0.0):
        future = Future()
        with self.lock:
            heapq.heappush(self.due, (time.monotonic() + delay_s, next(self.order), future, value))
        return future

    def deliver(self):
        with self.lock, suppress(IndexError):
            while self.due[0][0] <= time.monotonic():
                _, _, future, value = heapq.heappop(self.due)
                future.set_result(value)


class TimedWorker:
    def __init__(self, fleet):
        self.fleet = fleet

    def started(self):
        return self.fleet.answer(WorkerInfo("node", "host", 0))

    def run(self, ticket, task):
        burn(self.fleet.call_s)
        self.fleet.tasks.append((time.monotonic(), time.monotonic() + task))
        return self.fleet.answer(Outcome(), task)

    def heartbeat(self, ticket):
        burn(self.fleet.call_s)
        return self.fleet.answer(Heartbeat(time.monotonic_ns()))

    def kill(self):
        pass


def simulate(gpus, steps, chunk_cost_s, film_cost_s):
    """How busy the chunks' workers are over the middle half of their time, and the driver's load in cores."""
    from reelwright_flows.orchestration.films import MOST_FILMS_AT_ONCE

    fleets = TimedFleet(gpus * WORKERS_PER_GPU, chunk_cost_s), TimedFleet(gpus * CORES_PER_GPU, chunk_cost_s)
    began, cpu_began, opening = time.monotonic(), time.process_time(), threading.Lock()

    def film(rank):
        with opening:
            burn(film_cost_s)
        for step, frame_s in steps.items():
            count = CHUNKS_PER_FILM if step in ("scan", "chunks") else 1
            cores = CORES_PER_GPU / WORKERS_PER_GPU if step == "chunks" else 1
            pools.for_step(step).run([frame_s * LONGEST_CHUNK * CHUNKS_PER_FILM / count / cores] * count, rank)

    in_hand = min(fleets[0].size + 2, MOST_FILMS_AT_ONCE)
    with ThreadPoolExecutor(in_hand) as threads, Pool(fleets[0]) as chunks, Pool(fleets[1]) as cpu:
        pools = Pools(chunks, cpu)
        films = [threads.submit(film, rank) for rank in range(in_hand * ROUNDS)]
        while not all(film.done() for film in films):
            for fleet in fleets:
                fleet.deliver()
            time.sleep(0.01)
    spans = np.array(fleets[0].tasks)
    start, stop = np.interp([0.25, 0.75], [0, 1], [spans.min(), spans.max()])
    busy = np.diff(spans.clip(start, stop)).sum() / (stop - start) / fleets[0].size
    return busy, (time.process_time() - cpu_began) / (time.monotonic() - began)


def run(options) -> None:
    steps = film_costs(options.scratch, SD, "ffv1", TIMED_FRAMES).steps  # the stages are off: a GPU is taken to keep up
    steps = {step: seconds / TIMED_FRAMES for step, seconds in steps.items()}
    print("A frame takes", ", ".join(f"{1000 * seconds:.2f} ms to {step}" for step, seconds in steps.items()))
    chunk_cost_s, film_cost_s = driver_costs(options.scratch)
    print(f"The driver spends {1000 * chunk_cost_s:.1f} ms on a chunk and {1000 * film_cost_s:.0f} ms on a film.\n")
    print(f"{CORES_PER_GPU} cores could pass {CORES_PER_GPU / sum(steps.values()):.0f} frames a second.\n")
    print("| simulated GPUs | busy | frames/s for each | driver's cores |\n| --- | --- | --- | --- |")
    for gpus in GPUS:
        busy, load = simulate(gpus, steps, chunk_cost_s, film_cost_s)
        print(f"| {gpus:,} | {busy:.1%} | {busy * CORES_PER_GPU / steps['chunks']:.0f} | {load:.2f} |", flush=True)
