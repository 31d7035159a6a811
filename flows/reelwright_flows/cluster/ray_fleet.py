"""Workers as Ray actors."""

import math
import time
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

import ray
from ray import cloudpickle

from reelwright.errors import UsageError
from reelwright.job.process.devices import DeviceKind, cuda_fault
from reelwright.job.runner import Task
from reelwright.settings.cluster import ClusterSettings
from reelwright_flows.cluster.actor import Restorer, Setup
from reelwright_flows.cluster.fleet import Heartbeat, Outcome, WorkerInfo
from reelwright_flows.cluster.sizing import workers_per_gpu

RELEASE_S = 5
"""How long Ray may take to count the room of an ended worker as free."""


def live_nodes() -> list[dict[str, Any]]:
    return [node for node in ray.nodes() if node["Alive"]]


def cluster_device(settings: ClusterSettings, elastic: bool) -> DeviceKind:
    """What a run restores on, from its start to its end. GPUs may yet come to an elastic cluster."""
    has_gpus = any(node["Resources"].get("GPU") for node in live_nodes())
    if settings.device == "cuda" and not has_gpus and not elastic:
        cause = cuda_fault() or "Ray finds none. Check CUDA_VISIBLE_DEVICES."
        raise UsageError(f'cluster.device is "cuda", but there is no GPU to use: {cause}')
    return "cuda" if settings.device == "cuda" or (settings.device == "auto" and has_gpus) else "cpu"


class RayFleet:
    """A CPU worker reserves one core. A GPU worker reserves a share of a GPU and no core.

    Its codecs share the node's cores with the CPU workers, so that whichever has work fills them.
    """

    def __init__(self, device: DeviceKind, setup: Setup, elastic: bool = False) -> None:
        self.device, self.elastic, self._setup = device, elastic, setup
        self._resource, self._share = "GPU" if device == "cuda" else "CPU", 1.0
        self._actors = ray.remote(
            num_cpus=0, max_concurrency=2, scheduling_strategy="SPREAD", enable_task_events=False
        )(Restorer)

    def capacity(self) -> int:
        nodes = [node["Resources"] for node in live_nodes()]
        sharing = workers_per_gpu(nodes, self._setup.settings, self._setup.limit) if self.device == "cuda" else 1
        self._share = math.floor(1e4 / sharing) / 1e4  # Ray's precision, or three thirds would not fit
        return sum(int(node.get(self._resource, 0) * sharing) for node in nodes)

    def occupied(self) -> bool:
        if not self.elastic or not self.capacity():
            return False
        time.sleep(RELEASE_S)
        return bool(ray.available_resources().get(self._resource, 0) < self._share)

    def request_worker(self) -> "_Actor":
        actor = self._actors.options(**{f"num_{self._resource.lower()}s": self._share}).remote()
        return _Actor(actor, actor.start.remote(self._setup))


@dataclass(frozen=True)
class _Actor:
    actor: Any
    starting: Any

    def started(self) -> Future[WorkerInfo]:
        return self.starting.future()

    def run(self, ticket: int, task: Task[Any]) -> Future[Outcome]:
        # Packed here, so that a task that cannot be unpacked is that task's error and not a dead worker.
        return self.actor.run.remote(ticket, cloudpickle.dumps(task)).future()

    def heartbeat(self, ticket: int) -> Future[Heartbeat]:
        return self.actor.heartbeat.remote(ticket).future()

    def kill(self) -> None:
        ray.kill(self.actor)
