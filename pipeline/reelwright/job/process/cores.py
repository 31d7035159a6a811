"""How many cores this process may keep busy."""

import math
import os
from contextlib import suppress
from pathlib import Path

CONTAINER_QUOTA = Path("/sys/fs/cgroup/cpu.max")

# FFmpeg's coders gain little from more threads, and each holds frames.
MOST_CORES_PER_GPU_WORKER = 16


def usable_cores() -> int:
    """A container sees all of its host's cores, whatever its share of them."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):  # no such limit
        quota, period = map(int, CONTAINER_QUOTA.read_text().split())
        cores = min(cores, math.ceil(quota / period))
    return cores
