"""Running the stages in this process: on which devices, and with how many threads."""

from collections.abc import Iterator
from contextlib import contextmanager

import cv2
import torch

from reelwright.job.process.cores import usable_cores
from reelwright.job.process.devices import DeviceKind


def worker_devices(kind: DeviceKind, workers: int | None = None) -> list[str]:
    """One entry a worker: each GPU in turn, or the CPU once for each core."""
    if kind == "cpu":
        return ["cpu"] * (workers or usable_cores())
    gpus = torch.cuda.device_count()
    return [f"cuda:{index % gpus}" for index in range(workers or gpus)]


@contextmanager
def single_threaded_kernels() -> Iterator[None]:
    """Workers are the only parallelism: pools would fight for the cores, and their sums round by thread count."""
    before = torch.get_num_threads(), cv2.getNumThreads()
    torch.set_num_threads(1)
    cv2.setNumThreads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before[0])
        cv2.setNumThreads(before[1])
