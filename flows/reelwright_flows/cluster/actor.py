"""What runs in a worker's process. It lives for the whole run, so weights are loaded once."""

import fcntl
import os
import pickle
import socket
import tempfile
import traceback
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
import ray

from reelwright.errors import ReelwrightError
from reelwright.job.process.allocator import keep_freed_memory
from reelwright.job.process.devices import DeviceKind, cuda_fault
from reelwright.job.process.loading import PIPELINE, load
from reelwright.job.process.scratch import shared_folder
from reelwright.job.runner import Worker
from reelwright.settings.cluster import ClusterSettings
from reelwright_flows.cluster.fleet import Heartbeat, Outcome, WorkerInfo
from reelwright_flows.cluster.sizing import gpu_worker_cores, workers_per_gpu


@dataclass(frozen=True)
class Setup:
    """What all workers of a run are told."""

    device: DeviceKind
    """Of the run's chunks."""
    settings: ClusterSettings
    limit: int | None = None
    node_check: Callable[[], str | None] = lambda: None
    """Says why the worker's machine cannot be used, if so."""
    spool_name: str = ""
    """Of a folder for decoded frames on each node, if the run wants one."""


class Restorer:
    """`run` and `heartbeat` are called in different threads."""

    def __init__(self) -> None:
        load(PIPELINE)  # before unpacking any argument loads it the slow way
        keep_freed_memory()
        self._device, self._cores = "cpu", 1
        self._spool: Path | None = None
        self._locks = ExitStack()
        self._ticket, self._heartbeat = 0, Heartbeat()

    def start(self, setup: Setup) -> WorkerInfo:
        import cv2

        cv2.setNumThreads(1)
        node = ray.get_runtime_context().get_node_id()
        nodes = {entry["NodeID"]: entry["Resources"] for entry in ray.nodes() if entry["Alive"]}
        unfit, gpus = setup.node_check(), ""
        if ray.get_gpu_ids():
            sharing = workers_per_gpu(list(nodes.values()), setup.settings, setup.limit)  # the node may be new
            self._device, self._cores = "cuda", gpu_worker_cores(nodes[node], sharing)
            gpus = os.environ.get("CUDA_VISIBLE_DEVICES", "")
            if not unfit and (fault := cuda_fault()):
                unfit = f"its GPU cannot be used: {fault}"
        pinned = self._pin(nodes[node].get("CPU", 0)) if setup.device == "cpu" else ()
        if setup.spool_name and (setup.device == "cpu" or nodes[node].get("GPU")):  # where chunks can follow the scan
            with suppress(OSError):
                self._spool = self._locks.enter_context(shared_folder(setup.spool_name))
        return WorkerInfo(node, socket.gethostname(), os.getpid(), gpus, pinned, unfit)

    def _pin(self, node_cores: float) -> tuple[int, ...]:
        """Take a core that no other worker has. A container with a share of a larger machine is left to the kernel."""
        if not hasattr(os, "sched_getaffinity") or len(allowed := os.sched_getaffinity(0)) != node_cores:
            return ()
        for core in sorted(allowed):
            with suppress(OSError):
                lock = Path(tempfile.gettempdir(), f"reelwright-core-{os.getuid()}-{core}").open("a")  # noqa: SIM115
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                self._locks.push(lock)
                for thread in psutil.Process().threads():
                    with suppress(OSError):
                        os.sched_setaffinity(thread.id, [core])
                return (core,)
        return ()

    def run(self, ticket: int, packed: bytes) -> Outcome:
        import torch

        torch.set_num_threads(1)  # sums round by thread count; OpenMP keeps this setting for each thread
        self._ticket, self._heartbeat = ticket, Heartbeat()
        try:
            value = pickle.loads(packed)(Worker(self._device, self._beat, self._cores, spool=self._spool))
        except Exception as error:
            return Outcome(error=_portable(error), frames=self._heartbeat.frames)
        return Outcome(value, frames=self._heartbeat.frames)

    def _beat(self, frames: int) -> None:
        self._heartbeat = Heartbeat(self._heartbeat.beats + 1, self._heartbeat.frames + frames)

    def heartbeat(self, ticket: int) -> Heartbeat:
        return self._heartbeat if ticket == self._ticket else Heartbeat()


def _portable(error: Exception) -> Exception:
    """The error in a form that survives pickling, with the worker's traceback as a note."""
    trace = "".join(traceback.format_exception(error))
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = (ReelwrightError if isinstance(error, ReelwrightError) else RuntimeError)(str(error))
    copy.add_note(trace)
    return copy
