"""Workers as Ray actors, sized to the cluster's GPUs and cores."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

import ray
from ray import cloudpickle

from reelwright.job.process.cores import MOST_CORES_PER_GPU_WORKER
from reelwright.job.runner import Task
from reelwright.settings.cluster import ClusterSettings
from reelwright_flows.cluster.actor import Restorer
from reelwright_flows.cluster.fleet import Outcome, Pulse, Seat

CORES_PER_GPU_WORKER = 2
"""At least, where there are that many: one drives the GPU while the other decodes and encodes."""
MOST_WORKERS_PER_GPU = 4
"""Each has a CUDA context and a window of frames of its own in the GPU's memory."""

Resources = dict[str, float]


@dataclass(frozen=True)
class Shape:
    """What one worker reserves."""

    cores: int = 1
    per_gpu: int = 0
    """How many workers share a GPU, or 0 for none."""

    def fits(self, node: Resources) -> int:
        by_cores = node.get("CPU", 0) // self.cores if self.cores else math.inf
        return int(min(by_cores, node.get("GPU", 0) * self.per_gpu if self.per_gpu else math.inf))


def choose_shape(nodes: Sequence[Resources], settings: ClusterSettings, limit: int | None = None) -> Shape:
    with_gpus = [node for node in nodes if node.get("GPU")]
    if settings.device == "cpu" or (settings.device == "auto" and not with_gpus):
        return Shape()
    if not with_gpus:
        return Shape(CORES_PER_GPU_WORKER, settings.workers_per_gpu or 1)
    cores_per_gpu = int(min(node.get("CPU", 0) / node["GPU"] for node in with_gpus))
    per_gpu = settings.workers_per_gpu or min(max(cores_per_gpu // CORES_PER_GPU_WORKER, 1), MOST_WORKERS_PER_GPU)
    if limit:  # Ray fills one GPU before it starts on the next, so a few workers must each ask for more of one
        per_gpu = min(per_gpu, math.ceil(limit / sum(node["GPU"] for node in with_gpus)))
    return Shape(min(cores_per_gpu // per_gpu, MOST_CORES_PER_GPU_WORKER), per_gpu)


def live_nodes() -> list[dict[str, Any]]:
    return [node for node in ray.nodes() if node["Alive"]]


class RayFleet:
    def __init__(
        self,
        settings: ClusterSettings,
        limit: int | None = None,
        elastic: bool = False,
        objection: Callable[[], str | None] = lambda: None,
    ) -> None:
        """`objection` runs in each new worker, and says why its machine cannot be used, if so."""
        self.elastic = elastic
        self.shape = choose_shape([node["Resources"] for node in live_nodes()], settings, limit)
        self._objection = objection
        self._actors = ray.remote(
            num_cpus=self.shape.cores,
            # Rounded down to Ray's precision, or three thirds would not fit.
            num_gpus=math.floor(1e4 / self.shape.per_gpu) / 1e4 if self.shape.per_gpu else 0,
            max_concurrency=2,
            scheduling_strategy="SPREAD",
            enable_task_events=False,
        )(Restorer)

    def capacity(self) -> int:
        return sum(self.shape.fits(node["Resources"]) for node in live_nodes())

    def hire(self) -> "_Actor":
        actor = self._actors.remote()
        return _Actor(actor, actor.seat.remote(self.shape.cores, self._objection))


@dataclass(frozen=True)
class _Actor:
    actor: Any
    seated: Any

    def seat(self) -> Future[Seat]:
        return self.seated.future()

    def run(self, ticket: int, task: Task[Any]) -> Future[Outcome]:
        # Packed here, so that a task that cannot be unpacked is that task's error and not a dead worker.
        return self.actor.run.remote(ticket, cloudpickle.dumps(task)).future()

    def pulse(self, ticket: int) -> Future[Pulse]:
        return self.actor.pulse.remote(ticket).future()

    def kill(self) -> None:
        ray.kill(self.actor)
