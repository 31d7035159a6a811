"""The workers of one run: GPUs for chunks where there are any, and cores for all else."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from importlib.metadata import version

from reelwright.job.jobs import new_run_id
from reelwright.job.process.cores import MOST_CORES_PER_GPU_WORKER
from reelwright.job.process.devices import DeviceKind
from reelwright.job.process.scratch import remove_shared
from reelwright.job.runner import Step, Stopped
from reelwright.settings.cluster import ClusterSettings
from reelwright.store import Store
from reelwright_flows.cluster.connection import ray_session
from reelwright_flows.cluster.pool import ClusterError, Pool

CLEAN_UP_S = 20


@dataclass(frozen=True)
class Pools:
    chunks: Pool
    cpu: Pool
    """Its workers hold no GPU. It is the same pool as `chunks` in a run without GPUs."""
    spools_on_nodes: bool = False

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
        from reelwright_flows.cluster.actor import Setup
        from reelwright_flows.cluster.node_check import NodeCheck, ask_every_node, marked, refuse_unfit_nodes
        from reelwright_flows.cluster.ray_fleet import RayFleet, cluster_device

        check, run_id = NodeCheck(version("reelwright")), new_run_id()
        if shared:
            check = NodeCheck(check.release, stack.enter_context(marked(writes, run_id)), reads)
            refuse_unfit_nodes(check)
        setup = Setup(cluster_device(settings, shared), settings, limit, check, run_id if address else "")

        def pool(device: DeviceKind, most: int | None) -> Pool:
            deadline = until.timestamp() if until else math.inf
            return stack.enter_context(Pool(RayFleet(device, setup, shared), most, settings.stall_s, deadline))

        @stack.callback
        def remove_spools() -> None:
            if setup.spool_name and pools and not pools.failure:  # or the next run on each node does it
                ask_every_node(partial(remove_shared, setup.spool_name), CLEAN_UP_S)

        pools = None
        chunks = pool(setup.device, limit)
        cpu = chunks if setup.device == "cpu" else pool("cpu", limit and limit * MOST_CORES_PER_GPU_WORKER)
        yield (pools := Pools(chunks, cpu, bool(setup.spool_name)))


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
