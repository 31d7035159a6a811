"""The `[cluster]` table of a config file."""

from typing import Literal

from pydantic import Field

from reelwright.section import Section


class ClusterSettings(Section):
    """How the Ray engine uses its machines."""

    device: Literal["auto", "cpu", "cuda"] = "auto"
    """`auto` takes GPUs if the cluster has any at the start, and a run keeps to one kind.

    Say `cuda` where they are only added on demand.
    """
    workers_per_gpu: int = Field(0, ge=0, le=16)
    """Several keep a GPU busy while each decodes and encodes. 0 gives one for every two cores, and at most four."""
    stall_s: float = Field(600, ge=1)
    """A worker that shows no sign of life for this long is ended, and its task is tried elsewhere.

    A run that can start no worker for this long ends.
    """
