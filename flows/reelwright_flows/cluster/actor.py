"""What runs in a worker's process. It lives for the whole run, so weights are loaded once."""

import fcntl
import os
import pickle
import socket
import tempfile
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO

import psutil
import ray

from reelwright.errors import ReelwrightError
from reelwright.job.process.loading import load_compiler, load_pipeline
from reelwright.job.runner import Worker
from reelwright_flows.cluster.fleet import Outcome, Pulse, Seat


class Restorer:
    """`run` and `pulse` are called in different threads."""

    def __init__(self) -> None:
        load_pipeline()  # before unpacking any argument loads it the slow way
        load_compiler()
        self._device, self._cores = "cpu", 1
        self._core_locks: list[IO[str]] = []
        self._ticket, self._pulse = 0, Pulse()

    def seat(self, cores: int, objection: Callable[[], str | None]) -> Seat:
        import cv2
        import torch

        cv2.setNumThreads(1)
        node = ray.get_runtime_context().get_node_id()
        if ray.get_gpu_ids() and torch.cuda.is_available():
            self._device, self._cores = "cuda", max(cores, 1)
        node_cores = next(entry["Resources"].get("CPU", 0) for entry in ray.nodes() if entry["NodeID"] == node)
        pinned = () if ray.get_gpu_ids() else self._pin(cores, node_cores)
        gpus = os.environ.get("CUDA_VISIBLE_DEVICES", "") if ray.get_gpu_ids() else ""
        return Seat(node, socket.gethostname(), os.getpid(), self._device, gpus, pinned, objection())

    def _pin(self, count: int, node_cores: float) -> tuple[int, ...]:
        """Take cores that no other worker has. A container with a share of a larger machine is left to the kernel."""
        if not hasattr(os, "sched_getaffinity") or len(allowed := os.sched_getaffinity(0)) != node_cores:
            return ()
        mine: list[int] = []
        for core in sorted(allowed):
            with suppress(OSError):
                lock = Path(tempfile.gettempdir(), f"reelwright-core-{os.getuid()}-{core}").open("a")  # noqa: SIM115
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                self._core_locks.append(lock)
                mine.append(core)
            if len(mine) == count:
                for thread in psutil.Process().threads():
                    with suppress(OSError):
                        os.sched_setaffinity(thread.id, mine)
                return tuple(mine)
        return ()

    def run(self, ticket: int, packed: bytes) -> Outcome:
        import torch

        torch.set_num_threads(1)  # sums round by thread count; OpenMP keeps this setting for each thread
        self._ticket, self._pulse = ticket, Pulse()
        try:
            value = pickle.loads(packed)(Worker(self._device, self._beat, self._cores))
        except Exception as error:
            return Outcome(error=_portable(error), frames=self._pulse.frames)
        return Outcome(value, frames=self._pulse.frames)

    def _beat(self, frames: int) -> None:
        self._pulse = Pulse(self._pulse.beats + 1, self._pulse.frames + frames)

    def pulse(self, ticket: int) -> Pulse:
        return self._pulse if ticket == self._ticket else Pulse()


def _portable(error: Exception) -> Exception:
    """The error in a form that survives pickling, with the worker's traceback as a note."""
    trace = "".join(traceback.format_exception(error))
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = (ReelwrightError if isinstance(error, ReelwrightError) else RuntimeError)(str(error))
    copy.add_note(trace)
    return copy
