"""Hands the tasks of all films to workers, one each at a time, and replaces workers that die or hang.

All state belongs to one thread, which acts on a queue of events.
"""

import itertools
import logging
import math
import threading
import time
from bisect import insort
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, Self

from reelwright.errors import ReelwrightError
from reelwright.job.runner import Result, Stopped, Task
from reelwright_flows.cluster.batch import Assignment, Batch, Placement
from reelwright_flows.cluster.fleet import Fleet, Heartbeat, Outcome, WorkerHandle, WorkerInfo

TICK_S = 0.25
CENSUS_S = 2.0
"""How often the cluster is asked for its size."""
HEARTBEATS_PER_S = 100
"""Over all workers, so that progress reports cost the driver the same in any cluster."""
TRIES = 4
"""A task that takes this many workers with it is the cause itself."""
IDLE_S = 30.0
"""A worker with nothing to do for this long is given back, to other runs or to the autoscaler."""
SHORTEST_START_WAIT_S = 60.0
"""A worker gets this long to start, however short `stall_s` is."""
HEAD_PATIENCE_S = 60
"""The cluster is lost once a call to it has blocked for this long."""
GROWTH = 0.5
"""The share of workers asked for beyond the cluster's size. That demand makes an autoscaler add nodes."""

log = logging.getLogger(__name__)


class ClusterError(ReelwrightError):
    """The cluster cannot do the work."""


@dataclass(eq=False)
class _Worker:
    handle: WorkerHandle
    info: WorkerInfo | None = None
    assignment: Assignment | None = None
    ticket: int = 0
    heartbeat: Heartbeat | None = None
    asked: float = 0.0
    """When its heartbeat was last taken; infinite while the answer is awaited."""
    heard: float = 0.0
    """When it last started, advanced or ended a task."""

    @property
    def node(self) -> str:
        return self.info.node if self.info else ""


class Pool:
    def __init__(self, fleet: Fleet, limit: int | None = None, stall_s: float = 600, until: float = math.inf) -> None:
        """`limit` caps the workers. After the time `until`, only tasks that close a film are started."""
        self.device = fleet.device
        self._fleet, self._limit, self._stall_s, self._until = fleet, limit, stall_s, until
        self._events: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._workers: set[_Worker] = set()
        self._idle: list[_Worker] = []
        self._batches: list[Batch] = []
        self._retries: list[Assignment] = []
        self._tickets = itertools.count(1)
        self._capacity, self._census = fleet.capacity(), time.monotonic()
        self._failed_starts = 0
        self._served, self._warned = time.monotonic(), False
        self._ticks = 0
        self._entry = threading.Lock()
        self.losses = 0
        """How many workers have died or hung with a task in hand."""
        self.failure: BaseException | None = None
        """Why it takes no more tasks."""
        self._thread = threading.Thread(target=self._serve, name="pool", daemon=True)

    @property
    def size(self) -> int:
        return max(min(self._capacity, self._limit or self._capacity), 1)

    @property
    def stopping(self) -> bool:
        return self.failure is not None or time.time() >= self._until

    def started_workers(self) -> list[WorkerInfo]:
        return [worker.info for worker in list(self._workers) if worker.info]

    def run(
        self,
        tasks: Sequence[Task[Result]],
        rank: int = 0,
        closing: bool = False,
        on_frames: Callable[[int], None] = lambda count: None,
        places: Placement | None = None,
    ) -> list[Result]:
        """The tasks' results in order. Those of a lower rank go first. Any number of threads may call this."""
        batch = Batch(tasks, rank, closing, on_frames, places)
        with self._entry:
            if self.failure:
                raise Stopped
            self._events.put(partial(self._accept, batch))
        ticks, silent_s = self._ticks, 0
        while not batch.wait(1):  # counted, because the clock also runs while this process is suspended
            ticks, silent_s = self._ticks, silent_s + 1 if ticks == self._ticks else 0
            if silent_s >= HEAD_PATIENCE_S:
                self.stop(ClusterError("The Ray cluster was lost (its head does not answer). Run again to resume."))
                raise Stopped
        return batch.results()

    def stop(self, reason: BaseException | None = None) -> None:
        """End the workers now. Every caller of `run` gets `Stopped`."""
        with self._entry:
            self.failure = self.failure or reason or Stopped()
        self._events.put(lambda: None)  # wakes the pool's thread

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()
        self._thread.join(5 * CENSUS_S)

    def _serve(self) -> None:
        try:
            for _ in range(1 if self._fleet.elastic else self.size):  # they start up while the first film is listed
                self._add_worker()
            while not self.failure:
                self._tick()
                next_tick = time.monotonic() + TICK_S
                with suppress(Empty):
                    while not self.failure and (left := next_tick - time.monotonic()) > 0:
                        self._events.get(timeout=left)()
                        self._dispatch()
        except Exception as error:
            log.debug("The pool failed", exc_info=True)
            reason = ClusterError(f"The Ray cluster was lost ({type(error).__name__}). Run again to resume.")
            self.stop(error if isinstance(error, ClusterError) else reason)
        workers, self._workers = self._workers, set()
        for worker in workers:
            with suppress(Exception):  # the cluster may be gone
                worker.handle.kill()
        while not self._events.empty():
            self._events.get()()
        busy = [worker.assignment for worker in workers if worker.assignment]
        for batch in self._batches + [assignment.batch for assignment in busy + self._retries]:
            batch.abandon(Stopped())

    def _accept(self, batch: Batch) -> None:
        batch.settle()
        insort(self._batches, batch, key=lambda queued: queued.rank)

    def _when(self, future: Future[Any], worker: _Worker, handler: Callable[[_Worker, Any], None]) -> None:
        def deliver() -> None:
            if worker not in self._workers:
                return
            if error := future.exception():
                self._lose(worker, "died", error)
            else:
                handler(worker, future.result())

        future.add_done_callback(lambda _: self._events.put(deliver))

    def _dispatch(self) -> None:
        if time.time() >= self._until:
            for batch in self._batches:
                if batch.waiting and not batch.closing:
                    batch.settle(Stopped())
        for assignment in list(self._retries):
            self._try_again(assignment)
        while self._batches and self._idle:
            if (batch := self._batches[0]).waiting:
                wanted = (at for at in reversed(range(len(self._idle))) if batch.wants(self._idle[at].node))
                worker = self._idle.pop(next(wanted, -1))
                self._assign(worker, batch.take(worker.node))
            else:
                del self._batches[0]

    def _try_again(self, assignment: Assignment) -> None:
        if assignment.batch.error or (time.time() >= self._until and not assignment.batch.closing):
            self._retries.remove(assignment)
            assignment.batch.end(assignment.index, error=Stopped())
            return
        nodes = {info.node for info in self.started_workers() if not info.unfit}
        allowed = nodes - set(assignment.failed_on) or nodes
        if worker := next((idle for idle in self._idle if idle.node in allowed), None):
            self._retries.remove(assignment)
            self._idle.remove(worker)
            self._assign(worker, assignment)

    def _assign(self, worker: _Worker, assignment: Assignment) -> None:
        worker.assignment, worker.ticket, worker.heartbeat = assignment, next(self._tickets), Heartbeat()
        worker.heard = worker.asked = time.monotonic()
        self._when(worker.handle.run(worker.ticket, assignment.batch.tasks[assignment.index]), worker, self._finished)

    def _finished(self, worker: _Worker, outcome: Outcome) -> None:
        assignment, worker.assignment = worker.assignment, None
        assert assignment
        assignment.reached(outcome.frames)
        assignment.batch.places.used[assignment.index] = worker.node
        assignment.batch.end(assignment.index, outcome.value, outcome.error)
        self._make_idle(worker)

    def _make_idle(self, worker: _Worker) -> None:
        worker.heard = time.monotonic()
        self._idle.append(worker)

    def _heard(self, ticket: int, worker: _Worker, heartbeat: Heartbeat) -> None:
        if worker.assignment and worker.ticket == ticket:
            worker.asked = time.monotonic()
            if heartbeat != worker.heartbeat:
                worker.heartbeat, worker.heard = heartbeat, worker.asked
                worker.assignment.reached(heartbeat.frames)

    def _add_worker(self) -> None:
        worker = _Worker(self._fleet.request_worker())
        self._workers.add(worker)
        self._when(worker.handle.started(), worker, self._started)

    def _started(self, worker: _Worker, info: WorkerInfo) -> None:
        log.info("Worker started: %s", info)
        if info.unfit and info.node not in {other.node for other in self.started_workers()}:
            log.warning("%s is not used: %s", info.host, info.unfit)
        worker.info, self._failed_starts = info, 0
        if not info.unfit:  # an unfit one stays, so that its place is not filled again and again
            self._make_idle(worker)

    def _remove_worker(self, worker: _Worker) -> None:
        self._workers.remove(worker)
        if worker in self._idle:
            self._idle.remove(worker)
        worker.handle.kill()

    def _lose(self, worker: _Worker, fate: str, error: BaseException | None = None) -> None:
        log.info("Worker %s %s: %s", worker.info, fate, error)
        if not worker.info:
            self._failed_starts += 1
        elif assignment := worker.assignment:
            self.losses += 1
            assignment.failed_on.append(worker.info.node)
            if len(assignment.failed_on) < TRIES:
                log.warning("A worker on %s %s. Its task is tried again.", worker.info.host, fate)
                self._retries.append(assignment)
            else:
                advice = "Check the file and the machines' memory; --engine inline may show the cause"
                reason = ClusterError(f"{TRIES} workers in turn were lost on one task (the last {fate}). {advice}.")
                assignment.batch.end(assignment.index, error=reason)
        self._remove_worker(worker)
        if self._failed_starts >= TRIES * self.size and not self.started_workers():
            cause = str(error).strip().rpartition("\n")[2]
            raise ClusterError(f"No worker could be started ({cause}). Run `reelwright doctor`.")

    def _tick(self) -> None:
        now, self._ticks = time.monotonic(), self._ticks + 1
        if now - self._census >= CENSUS_S:
            self._capacity, self._census = self._fleet.capacity(), now
            if not self._capacity and not self._fleet.elastic:
                raise ClusterError("The Ray cluster was lost (its node has died). Run again to resume.")
        interval = min(len(self._workers) / HEARTBEATS_PER_S, self._stall_s / 4)
        for worker in [worker for worker in self._workers if worker.assignment]:
            if now - worker.heard > self._stall_s:
                self._lose(worker, f"gave no sign of life for {self._stall_s:g} s")
            elif now - worker.asked > max(interval, TICK_S):
                worker.asked = math.inf
                self._when(worker.handle.heartbeat(worker.ticket), worker, partial(self._heard, worker.ticket))
        self._dispatch()
        self._resize(now)

    def _resize(self, now: float) -> None:
        unfit = [info for info in self.started_workers() if info.unfit]
        if unfit and len(unfit) >= self._capacity > 0:
            raise ClusterError(f"No worker is fit for the run. On {unfit[0].host} {unfit[0].unfit}")
        busy = sum(1 for worker in self._workers if worker.assignment)
        demand = busy + len(self._retries) + sum(batch.waiting for batch in self._batches)
        room = self._capacity + (math.ceil(GROWTH * self._capacity) or 1) * self._fleet.elastic
        wanted = min(min(demand, self._limit or demand) + len(unfit), room)
        for _ in range(wanted - len(self._workers)):
            self._add_worker()
        if busy or not demand:
            self._served, self._warned = now, False
        else:
            self._starve(now - self._served)
        if self._fleet.elastic and self._idle and now - self._idle[0].heard > IDLE_S:
            unplaced = [worker for worker in self._workers if not worker.info]
            for worker in unplaced + [idle for idle in self._idle if now - idle.heard > IDLE_S]:
                self._remove_worker(worker)

    def _starve(self, waited_s: float) -> None:
        """There are tasks, and no worker has started that could take one."""
        patience_s = max(0 if time.time() >= self._until else self._stall_s, SHORTEST_START_WAIT_S)
        wanted = "a GPU worker" if self.device == "cuda" else "a worker"
        if not self._warned and (waited_s > 2 * IDLE_S or not self._capacity):
            log.warning("Waiting for the cluster to have room for %s.", wanted)
            self._warned = True
        if waited_s > patience_s:
            for worker in [worker for worker in self._workers if not worker.info]:
                self._remove_worker(worker)
            if time.time() >= self._until or not self._fleet.occupied():
                cause = "none started" if self._capacity else "no node that is up can hold one"
                advice = "Run `reelwright doctor`, or raise cluster.stall_s if nodes take longer to come up"
                raise ClusterError(f"The run waited {patience_s:g} s for {wanted}, and {cause}. {advice}.")
            self._served = time.monotonic()
