"""The workers of one run: GPUs for chunks where there are any, and cores for all else."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import datetime
from importlib.metadata import version

from reelwright.job.jobs import new_run_id
from reelwright.job.process.cores import MOST_CORES_PER_GPU_WORKER
from reelwright.job.runner import Step, Stopped
from reelwright.settings.cluster import ClusterSettings
from reelwright.store import Store
from reelwright_flows.cluster.connection import ray_session
from reelwright_flows.cluster.pool import ClusterError, Pool


@dataclass(frozen=True)
class Pools:
    chunks: Pool
    cpu: Pool
    """Its workers hold no GPU. It is the same pool as `chunks` in a run without GPUs."""

    def for_step(self, step: Step) -> Pool:
        return self.chunks if step == "chunks" else self.cpu

    @property
    def stopping(self) -> bool:
        return self.chunks.stopping or self.cpu.stopping

    @property
    def failure(self) -> ClusterError | None:
        return next((pool.failure for pool in (self.chunks, self.cpu) if isinstance(pool.failure, ClusterError)), None)

    def stop(self) -> None:
        self.chunks.stop()
        self.cpu.stop()


@contextmanager
def open_pools(
    address: str | None,
    limit: int | None,
    settings: ClusterSettings,
    writes: Store,
    reads: Sequence[tuple[Store, str]],
    until: datetime | None = None,
    imports: Callable[[], None] = lambda: None,
) -> Iterator[Pools]:
    """On the cluster at `address`, whose nodes must see `writes` and `reads`, or else on an embedded one.

    `imports` runs before any pool's thread does: two threads cannot import the modules that Ray and Prefect share.
    """
    with ray_session(address, limit) as shared, ExitStack() as stack:
        imports()
        from reelwright_flows.cluster.node_check import NodeCheck, marked, refuse_unfit_nodes
        from reelwright_flows.cluster.ray_fleet import RayFleet, cluster_device

        check = NodeCheck(version("reelwright"))
        if shared:
            check = NodeCheck(check.release, stack.enter_context(marked(writes, new_run_id())), reads)
            refuse_unfit_nodes(check)
        device = cluster_device(settings, shared)
        deadline = until.timestamp() if until else math.inf
        fleet = RayFleet(device, settings, limit, shared, check, pin=device == "cpu")
        chunks = cpu = stack.enter_context(Pool(fleet, limit, settings.stall_s, deadline))
        if device == "cuda":
            fleet = RayFleet("cpu", settings, None, shared, check)
            cpu = stack.enter_context(
                Pool(fleet, limit and limit * MOST_CORES_PER_GPU_WORKER, settings.stall_s, deadline)
            )
        yield Pools(chunks, cpu)


@contextmanager
def cpu_workers(
    address: str | None, limit: int | None, settings: ClusterSettings, writes: Store, reads: Sequence[tuple[Store, str]]
) -> Iterator[Pool]:
    """For tasks that need no GPU. A lost cluster is raised as such."""
    with open_pools(address, limit, settings.model_copy(update={"device": "cpu"}), writes, reads) as pools:
        try:
            yield pools.cpu
        except Stopped as stopped:
            raise pools.failure or stopped from None
