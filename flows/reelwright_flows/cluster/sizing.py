"""How a node's GPUs and cores are divided among workers."""

import math
from collections.abc import Sequence

from reelwright.job.process.cores import MOST_CORES_PER_GPU_WORKER
from reelwright.settings.cluster import ClusterSettings

CORES_PER_GPU_WORKER = 2
"""At least, where there are that many: one drives the GPU while the other decodes and encodes."""
MOST_WORKERS_PER_GPU = 4
"""Each has a CUDA context and a batch of frames of its own in the GPU's memory."""

Resources = dict[str, float]


def workers_per_gpu(nodes: Sequence[Resources], settings: ClusterSettings, limit: int | None = None) -> int:
    """While no GPU is up it is the most that it could be: so small a share leaves the right room for the others."""
    with_gpus = [node for node in nodes if node.get("GPU")]
    if not with_gpus:
        return settings.workers_per_gpu or MOST_WORKERS_PER_GPU
    cores_per_gpu = int(min(node.get("CPU", 0) / node["GPU"] for node in with_gpus))
    count = settings.workers_per_gpu or min(max(cores_per_gpu // CORES_PER_GPU_WORKER, 1), MOST_WORKERS_PER_GPU)
    if limit:  # Ray fills one GPU before it starts on the next, so a few workers must each ask for more of one
        count = min(count, math.ceil(limit / sum(node["GPU"] for node in with_gpus)))
    return count


def gpu_worker_cores(node: Resources, sharing: int) -> int:
    """A GPU worker's share of its own node's cores, where so many share each GPU."""
    return min(max(math.ceil(node.get("CPU", 0) / (node["GPU"] * sharing)), 1), MOST_CORES_PER_GPU_WORKER)
