"""How many GPUs one driver keeps busy: the real pool over simulated workers, at a real Ray call's measured cost."""

import heapq
import itertools
import os
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from unittest import mock

from benchmarks.grainy_film import write_film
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

ASSUMED_FRAMES_PER_S = 100
"""Of one GPU. A faster one asks for chunks more often."""
CHUNK_S = LONGEST_CHUNK / ASSUMED_FRAMES_PER_S
GPUS, ROUNDS = (1000, 4000), 4
TIMED_CHUNKS, TIMED_FILMS, CHUNKS_PER_FILM = 500, 20, 100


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
    """Workers that only wait. A heartbeat is charged like a chunk, though it is cheaper."""

    device, elastic = "cuda", False

    def __init__(self, size, call_s):
        self.size, self.call_s = size, call_s
        self.due, self.order, self.lock = [], itertools.count(), threading.Lock()
        self.gaps = []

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
        self.fleet, self.free_since = fleet, None

    def started(self):
        return self.fleet.answer(WorkerInfo("node", "host", 0))

    def run(self, ticket, task):
        burn(self.fleet.call_s)
        now = time.monotonic()
        if self.free_since:
            self.fleet.gaps.append(now - self.free_since)
        self.free_since = now + CHUNK_S
        return self.fleet.answer(Outcome(frames=LONGEST_CHUNK), CHUNK_S)

    def heartbeat(self, ticket):
        burn(self.fleet.call_s)
        return self.fleet.answer(Heartbeat(time.monotonic_ns()))

    def kill(self):
        pass


def simulate(gpus, chunk_cost_s, film_cost_s):
    """The share of time that a GPU works between its first chunk and its last, and the driver's load in cores."""
    from reelwright_flows.orchestration.films import MOST_FILMS_AT_ONCE

    fleet, began, cpu_began = TimedFleet(gpus, chunk_cost_s), time.monotonic(), time.process_time()
    opening = threading.Lock()

    def film(rank):
        with opening:
            burn(film_cost_s)
        pool.run([None] * CHUNKS_PER_FILM, rank)

    with ThreadPoolExecutor(MOST_FILMS_AT_ONCE) as threads, Pool(fleet) as pool:
        films = [threads.submit(film, rank) for rank in range(gpus * ROUNDS // CHUNKS_PER_FILM)]
        while not all(film.done() for film in films):
            fleet.deliver()
            time.sleep(0.01)
    busy = CHUNK_S / (CHUNK_S + sum(fleet.gaps) / len(fleet.gaps))
    return busy, (time.process_time() - cpu_began) / (time.monotonic() - began)


def run(options) -> None:
    chunk_cost_s, film_cost_s = driver_costs(options.scratch)
    print(f"The driver spends {1000 * chunk_cost_s:.1f} ms on a chunk and {1000 * film_cost_s:.0f} ms on a film.\n")
    print(f"| simulated GPUs at {ASSUMED_FRAMES_PER_S} frames/s | busy | driver's cores |\n| --- | --- | --- |")
    for gpus in GPUS:
        busy, load = simulate(gpus, chunk_cost_s, film_cost_s)
        print(f"| {gpus:,} | {busy:.1%} | {load:.2f} |", flush=True)
