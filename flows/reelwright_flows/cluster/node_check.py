"""Whether the machines of a cluster see the same files, and run the same code, as the driver."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib.metadata import version

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from reelwright.errors import StoreError, UsageError
from reelwright.store import MissingError, Store
from reelwright.store.layout import WORK
from reelwright.store.lease import Claim, Lease, LeaseLostError, live_holder
from reelwright_flows.cluster.ray_fleet import live_nodes

RUNS = f"{WORK}/runs"
MARK_TERM_S = 3600
ANSWER_TIMEOUT_S = 120
SHARING_ADVICE = "Use s3:// or a folder that every node mounts at the same path"


@dataclass(frozen=True)
class NodeCheck:
    """Called on a node, it returns what keeps that node from working for this run."""

    release: str
    mark: Claim | None = None
    """A file that the driver has just written in DEST."""
    sources: Sequence[tuple[Store, str]] = ()

    def __call__(self) -> str | None:
        if (own := version("reelwright")) != self.release:
            return f"it has Reelwright {own}, not {self.release}. Install the same on every node."
        try:
            if self.mark:
                self.mark.confirm()
            for store, key in self.sources:
                if not store.stat(key):
                    return f"it does not see {store.locate(key)}. {SHARING_ADVICE}."
        except LeaseLostError:
            return f"it does not share {self.mark and self.mark.store.url} with this machine. {SHARING_ADVICE}."
        except StoreError as error:
            return str(error)
        return None


@contextmanager
def marked(dest: Store, run_id: str) -> Iterator[Claim]:
    """Keep a file in DEST while the run lasts, so that nodes that join later can look for it too."""
    for entry in list(dest.list(RUNS)):
        with suppress(MissingError):
            if not live_holder(dest.read(entry.key)[0], dest.locate(entry.key)):
                dest.delete([entry.key])
    with Lease(dest, f"{RUNS}/{run_id}.json", MARK_TERM_S) as lease:
        yield lease.claim


def ask_every_node(
    question: Callable[[], str | None], timeout_s: float = ANSWER_TIMEOUT_S
) -> list[tuple[str, str | None]]:
    """The name and the answer of each node that can hold workers."""
    nodes = [node for node in live_nodes() if node["Resources"].get("CPU") or node["Resources"].get("GPU")]
    ask = ray.remote(num_cpus=0, max_retries=0)(lambda: question())
    asked = [
        ask.options(scheduling_strategy=NodeAffinitySchedulingStrategy(node["NodeID"], soft=False)).remote()
        for node in nodes
    ]
    if asked:
        ray.wait(asked, num_returns=len(asked), timeout=timeout_s)
    answers = []
    for node, answer in zip(nodes, asked, strict=True):
        name = f"{node['NodeManagerHostname']} ({node['NodeManagerAddress']})"
        try:
            answers.append((name, ray.get(answer, timeout=1)))
        except ray.exceptions.RayTaskError as error:
            cause = str(error).strip().rpartition("\n")[2]
            answers.append((name, f"{cause}. Install the same Reelwright on every node."))
        except ray.exceptions.RayError:  # leaving or overloaded; a worker that starts there is asked again
            ray.cancel(answer)
    return answers


def refuse_unfit_nodes(check: NodeCheck) -> None:
    for name, answer in ask_every_node(check):
        if answer:
            raise UsageError(f"Node {name} cannot take part: {answer}")
