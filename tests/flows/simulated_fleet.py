"""Workers that are threads, on nodes that a test can add and take away."""

import itertools
import threading
from concurrent.futures import Future
from contextlib import suppress

from reelwright.job.runner import Worker
from reelwright_flows.cluster.fleet import Heartbeat, Outcome, WorkerInfo


class Crash(BaseException):
    """Raised by a task, it takes its worker with it."""


def settled(value):
    future = Future()
    future.set_result(value)
    return future


class SimulatedWorker:
    """A task sees the node's name as its device."""

    def __init__(self, fleet):
        self.fleet, self.node = fleet, None
        self.starting, self.current = Future(), Heartbeat()

    def started(self):
        return self.starting

    def run(self, ticket, task):
        self.current, future = Heartbeat(), Future()

        def beat(frames):
            self.current = Heartbeat(self.current.beats + 1, self.current.frames + frames)

        def work():
            try:
                future.set_result(Outcome(task(Worker(self.node, beat)), frames=self.current.frames))
            except Crash:
                future.set_exception(ConnectionError("the worker died"))
            except Exception as error:
                future.set_result(Outcome(error=error))

        threading.Thread(target=work, daemon=True).start()
        return future

    def heartbeat(self, ticket):
        return settled(self.current)

    def kill(self):
        with self.fleet.lock:
            with suppress(ValueError):
                self.fleet.pending.remove(self)
            if self.node:
                self.fleet.free.append(self.node)
        self.fleet.place()


class SimulatedFleet:
    device = "cpu"

    def __init__(self, elastic=False, unfit=(), **nodes):
        self.elastic, self.unfit = elastic, unfit
        self.lock, self.pids = threading.Lock(), itertools.count()
        self.free, self.pending, self.slots = [], [], 0
        self.add(**nodes)

    def add(self, **nodes):
        with self.lock:
            self.free += [name for name, slots in nodes.items() for _ in range(slots)]
            self.slots += sum(nodes.values())
        self.place()

    def place(self):
        with self.lock:
            while self.free and self.pending:
                worker = self.pending.pop(0)
                node = worker.node = self.free.pop(0)
                fault = "it is unfit" if node in self.unfit else None
                worker.starting.set_result(WorkerInfo(node, node, next(self.pids), unfit=fault))

    def capacity(self):
        return self.slots

    def occupied(self):
        return False

    def request_worker(self):
        self.pending.append(worker := SimulatedWorker(self))
        self.place()
        return worker
