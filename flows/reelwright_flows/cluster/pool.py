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
from reelwright_flows.cluster.batch import Assignment, Batch
from reelwright_flows.cluster.fleet import Fleet, Handle, Outcome, Pulse, Seat

TICK_S = 0.25
CENSUS_S = 2.0
"""How often the cluster is asked for its size."""
PULSES_PER_S = 100
"""Over all workers, so that progress reports cost the driver the same in any cluster."""
TRIES = 4
"""A task that takes this many workers with it is the cause itself."""
IDLE_S = 30.0
"""A worker with nothing to do for this long is given back, to other runs or to the autoscaler."""
GROWTH = 0.5
"""The share of workers asked for beyond the cluster's size. That demand makes an autoscaler add nodes."""

log = logging.getLogger(__name__)


class ClusterError(ReelwrightError):
    """The cluster cannot do the work."""


@dataclass(eq=False)
class _Member:
    handle: Handle
    seat: Seat | None = None
    assignment: Assignment | None = None
    ticket: int = 0
    pulse: Pulse | None = None
    asked: float = 0.0
    """When its pulse was last taken; infinite while the answer is awaited."""
    heard: float = 0.0
    """When it last started, advanced or ended a task."""


class Pool:
    def __init__(self, fleet: Fleet, limit: int | None = None, stall_s: float = 600, until: float = math.inf) -> None:
        """`limit` caps the workers. After the time `until`, only tasks that close a film are started."""
        self._fleet, self._limit, self._stall_s, self._until = fleet, limit, stall_s, until
        self._events: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._members: set[_Member] = set()
        self._idle: list[_Member] = []
        self._batches: list[Batch] = []
        self._retries: list[Assignment] = []
        self._tickets = itertools.count(1)
        self._capacity, self._census = fleet.capacity(), time.monotonic()
        self._failed_starts = 0
        self._staffed: float = time.monotonic()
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

    def seats(self) -> list[Seat]:
        return [member.seat for member in list(self._members) if member.seat]

    def run(
        self,
        tasks: Sequence[Task[Result]],
        rank: int = 0,
        closing: bool = False,
        on_frames: Callable[[int], None] = lambda count: None,
    ) -> list[Result]:
        """The tasks' results in order. Those of a lower rank go first. Any number of threads may call this."""
        batch = Batch(tasks, rank, closing, on_frames)
        with self._entry:
            if self.failure:
                raise Stopped
            self._events.put(partial(self._accept, batch))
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
        self._thread.join(10 * CENSUS_S)

    def _serve(self) -> None:
        try:
            for _ in range(1 if self._fleet.elastic else self.size):  # they start up while the first film is listed
                self._hire()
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
        members, self._members = self._members, set()
        for member in members:
            with suppress(Exception):  # the cluster may be gone
                member.handle.kill()
        while not self._events.empty():
            self._events.get()()
        busy = [member.assignment for member in members if member.assignment]
        for batch in self._batches + [assignment.batch for assignment in busy + self._retries]:
            batch.abandon(Stopped())

    def _accept(self, batch: Batch) -> None:
        batch.settle()
        insort(self._batches, batch, key=lambda queued: queued.rank)

    def _when(self, future: Future[Any], member: _Member, handler: Callable[[_Member, Any], None]) -> None:
        def deliver() -> None:
            if member not in self._members:
                return
            if error := future.exception():
                self._lose(member, "died", error)
            else:
                handler(member, future.result())

        future.add_done_callback(lambda _: self._events.put(deliver))

    def _dispatch(self) -> None:
        if time.time() >= self._until:
            for batch in self._batches:
                if batch.waiting and not batch.closing:
                    batch.settle(Stopped())
        for assignment in list(self._retries):
            self._try_again(assignment)
        while self._batches and self._idle:
            if self._batches[0].waiting:
                self._start(self._idle.pop(), self._batches[0].take())
            else:
                del self._batches[0]

    def _try_again(self, assignment: Assignment) -> None:
        if assignment.batch.error:
            self._retries.remove(assignment)
            assignment.batch.end(assignment.index)
            return
        nodes = {seat.node for seat in self.seats() if not seat.unfit}
        allowed = nodes - set(assignment.failed_on) or nodes
        if member := next((idle for idle in self._idle if idle.seat and idle.seat.node in allowed), None):
            self._retries.remove(assignment)
            self._idle.remove(member)
            self._start(member, assignment)

    def _start(self, member: _Member, assignment: Assignment) -> None:
        member.assignment, member.ticket, member.pulse = assignment, next(self._tickets), Pulse()
        member.heard = member.asked = time.monotonic()
        self._when(member.handle.run(member.ticket, assignment.batch.tasks[assignment.index]), member, self._finished)

    def _finished(self, member: _Member, outcome: Outcome) -> None:
        assignment, member.assignment = member.assignment, None
        assert assignment
        assignment.reached(outcome.frames)
        assignment.batch.end(assignment.index, outcome.value, outcome.error)
        self._rest(member)

    def _rest(self, member: _Member) -> None:
        member.heard = time.monotonic()
        self._idle.append(member)

    def _felt(self, ticket: int, member: _Member, pulse: Pulse) -> None:
        if member.assignment and member.ticket == ticket:
            member.asked = time.monotonic()
            if pulse != member.pulse:
                member.pulse, member.heard = pulse, member.asked
                member.assignment.reached(pulse.frames)

    def _hire(self) -> None:
        member = _Member(self._fleet.hire())
        self._members.add(member)
        self._when(member.handle.seat(), member, self._seated)

    def _seated(self, member: _Member, seat: Seat) -> None:
        log.info("Worker started: %s", seat)
        if seat.unfit and seat.node not in {other.node for other in self.seats()}:
            log.warning("%s is not used: %s", seat.host, seat.unfit)
        member.seat, self._failed_starts = seat, 0
        if not seat.unfit:  # an unfit one stays, so that its place is not filled again and again
            self._rest(member)

    def _dismiss(self, member: _Member) -> None:
        self._members.remove(member)
        if member in self._idle:
            self._idle.remove(member)
        member.handle.kill()

    def _lose(self, member: _Member, fate: str, error: BaseException | None = None) -> None:
        log.info("Worker %s %s: %s", member.seat, fate, error)
        if not member.seat:
            self._failed_starts += 1
        elif assignment := member.assignment:
            self.losses += 1
            assignment.failed_on.append(member.seat.node)
            if len(assignment.failed_on) < TRIES:
                log.warning("A worker on %s %s. Its task is tried again.", member.seat.host, fate)
                self._retries.append(assignment)
            else:
                advice = "Check the file and the machines' memory; --engine inline may show the cause"
                reason = ClusterError(f"{TRIES} workers in turn were lost on one task (the last {fate}). {advice}.")
                assignment.batch.end(assignment.index, error=reason)
        self._dismiss(member)
        if self._failed_starts >= TRIES * self.size and not self.seats():
            cause = str(error).strip().rpartition("\n")[2]
            raise ClusterError(f"No worker could be started ({cause}). Run `reelwright doctor`.")

    def _tick(self) -> None:
        now = time.monotonic()
        if now - self._census >= CENSUS_S:
            self._capacity, self._census = self._fleet.capacity(), now
        interval = min(len(self._members) / PULSES_PER_S, self._stall_s / 4)
        for member in [member for member in self._members if member.assignment]:
            if now - member.heard > self._stall_s:
                self._lose(member, f"gave no sign of life for {self._stall_s:g} s")
            elif now - member.asked > max(interval, TICK_S):
                member.asked = math.inf
                self._when(member.handle.pulse(member.ticket), member, partial(self._felt, member.ticket))
        self._dispatch()
        self._staff(now)

    def _staff(self, now: float) -> None:
        unfit = sum(1 for seat in self.seats() if seat.unfit)
        busy = sum(1 for member in self._members if member.assignment)
        demand = busy + len(self._retries) + sum(batch.waiting for batch in self._batches)
        room = self._capacity + (math.ceil(GROWTH * self._capacity) or 1) * self._fleet.elastic
        wanted = min(min(demand, self._limit or demand) + unfit, room)
        for _ in range(wanted - len(self._members)):
            self._hire()
        if busy or not demand:
            self._staffed = now
        elif now - self._staffed > 2 * IDLE_S:
            log.warning("Waiting for the cluster to have room for a worker.")
            self._staffed = math.inf
        if self._fleet.elastic and self._idle and now - self._idle[0].heard > IDLE_S:
            unplaced = [member for member in self._members if not member.seat]
            for member in unplaced + [idle for idle in self._idle if now - idle.heard > IDLE_S]:
                self._dismiss(member)
